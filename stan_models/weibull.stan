// Weibull proportional hazards with right censoring. A patient's cumulative hazard is
//   log(2) * (time / control_median)^shape * exp(design * slope).
//
// The slopes are the log hazard ratio and a coefficient for each standardised covariate. Times are
// given relative to a typical one, and the sampler moves the baseline's log cumulative hazard at
// that time. The data pin that down, while the median may lie far beyond them.
data {
  int<lower=1> slopes;
  vector[slopes] slope_mean;
  vector<lower=0>[slopes] slope_sd;
  vector<lower=0>[slopes - 1] scales;           // the covariates' sds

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
  vector[control_median_components] log_height = log(
      control_median_prior_weight ./ control_median_sigma);
  // With a known shape, the sums of time^shape are sufficient.
  vector[rows] exposure = patients .* exp(known_shape * log_time);
}
parameters {
  real excess_level;
  vector[estimated] log_shape;
  vector[slopes] slope;
}
transformed parameters {
  real shape = estimated ? exp(sum(log_shape)) : known_shape;
  real level = rough_level + excess_level;
  real log_median = typical_log_time + (log(log2()) - level) / shape;
}
model {
  if (control_median_components == 1) {
    log_median ~ normal(control_median_mu[1], control_median_sigma[1]);
  } else {
    target += log_sum_exp(
        log_height - 0.5 * square((log_median - control_median_mu) ./ control_median_sigma));
  }
  slope ~ normal(slope_mean, slope_sd);
  target += events * level + dot_product(design_by_event, slope);
  if (estimated) {
    log_shape ~ normal(shape_prior[1], shape_prior[2]);
    // One log shape for each event, less one for the Jacobian from level to log_median.
    target += (events - 1) * log_shape[1] + shape * log_time_by_event
              - dot_product(patients, exp(level + shape * log_time + design * slope));
  } else {
    target += -dot_product(exposure, exp(level + design * slope));
  }
}
generated quantities {
  int one_mode = control_median_components == 1;
  real control_median = exp(fmin(fmax(log_median, -600), 600));
  vector[control_median_components] control_median_weight = softmax(
      log_height - 0.5 * square((log_median - control_median_mu) ./ control_median_sigma));
  real hazard_ratio = exp(slope[1]);
  vector[slopes - 1] coefficients = tail(slope, slopes - 1) ./ scales;
  real delta = hazard_ratio;
}
