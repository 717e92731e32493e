// Weibull proportional hazards with right censoring. A patient's cumulative hazard is
//   log(2) * (time / control_median)^shape * exp(design * slope).
//
// The slopes are the log hazard ratio and a coefficient for each standardised covariate. Times are
// given relative to a typical one, and the sampler moves the baseline's log cumulative hazard at
// that time. The data pin that down, while the median may lie far beyond them.
functions {
  #include mixed_levels.stanfunctions
}
data {
  int<lower=1> slopes;
  int<lower=0> others;                          // further arms, whose effects are the last slopes
  vector[slopes] slope_mean;
  vector<lower=0>[slopes] slope_sd;
  vector<lower=0>[slopes - 1 - others] scales;  // the covariates' sds

  int<lower=1> control_median_components;       // a mixture of lognormals
  vector<lower=0>[control_median_components] control_median_prior_weight;
  vector[control_median_components] control_median_mu;
  vector<lower=0>[control_median_components] control_median_sigma;

  real<lower=0> known_shape;                    // 0 when it is estimated
  vector[2] shape_prior;                        // lognormal

  real typical_log_time;
  real rough_level;                             // where the sampler starts; it changes no result

  // All that the events add to the likelihood.
  real<lower=0> events;
  real log_time_by_event;
  vector[slopes] design_by_event;

  // Everyone's follow-up. A row may stand for several patients.
  int<lower=0> rows;
  matrix[rows, slopes] design;
  vector[rows] log_time;
  vector<lower=0>[rows] patients;
}
transformed data {
  int estimated = known_shape == 0;
  int K = control_median_components;
  vector[K] earlier = typical_log_time - control_median_mu;
  // With a known shape, the sums of time^shape are sufficient.
  vector[rows] exposure = patients .* exp(known_shape * log_time);
}
parameters {
  real excess_level;                            // with a mixture, the level's score
  vector[estimated] log_shape;
  vector[slopes] slope;
}
transformed parameters {
  real shape = estimated ? exp(sum(log_shape)) : known_shape;
}
model {
  real total;                                   // cumulative hazard, at a level of 0
  slope ~ normal(slope_mean, slope_sd);
  target += dot_product(design_by_event, slope);
  if (estimated) {
    log_shape ~ normal(shape_prior[1], shape_prior[2]);
    target += events * log_shape[1] + shape * log_time_by_event;
    total = dot_product(patients, exp(shape * log_time + design * slope));
  } else {
    total = dot_product(exposure, exp(design * slope));
  }
  // Given the shape, the median's lognormal prior is a normal one on the level.
  if (K == 1) {
    real level = rough_level + excess_level;
    level ~ normal(log(log2()) + shape * earlier[1], shape * control_median_sigma[1]);
    target += events * level - exp(level) * total;
  } else {
    vector[K] centres = log(log2()) + shape * earlier;
    vector[K] sds = shape * control_median_sigma;
    vector[K] gains = log_gains(centres, sds, events, total);
    vector[K] levels = levels_at(excess_level, gains, sds, total);
    vector[K] joint = log_priors(levels, gains, control_median_prior_weight, centres, sds)
                      + events * levels - total * exp(levels);
    target += log_sum_exp(joint);
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real level = rough_level + excess_level;
  vector[K] control_median_weight = control_median_prior_weight;
  if (K > 1) {
    real total = dot_product(patients, exp(shape * log_time + design * slope));
    vector[K] centres = log(log2()) + shape * earlier;
    vector[K] sds = shape * control_median_sigma;
    vector[K] gains = log_gains(centres, sds, events, total);
    vector[K] levels = levels_at(excess_level, gains, sds, total);
    vector[K] joint = log_priors(levels, gains, control_median_prior_weight, centres, sds)
                      + events * levels - total * exp(levels);
    control_median_weight = softmax(joint);
    level = one_of(levels, control_median_weight, uniform_rng(0, 1));
  }
  real log_median = typical_log_time + (log(log2()) - level) / shape;
  real control_median = exp(fmin(fmax(log_median, -600), 600));
  real hazard_ratio = exp(slope[1]);
  vector[size(scales)] coefficients = head(tail(slope, slopes - 1), size(scales)) ./ scales;
  vector[others] other_effects = exp(tail(slope, others));
  real delta = hazard_ratio;
  vector[others] other_deltas = other_effects;
}
