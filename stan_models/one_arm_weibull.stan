// Weibull times to an event in one arm, with right censoring. The cumulative hazard is
//   log(2) * (time / median)^shape.
// delta is the median, or the chance of an event by a set time.
//
// Times are given relative to a typical one. The sampler moves a root of the expected number of
// events, which is nearly normal however few they are. The log hazard would have a cliff.
data {
  vector[2] median_prior;                       // lognormal
  real<lower=0> known_shape;                    // 0 when it is estimated
  vector[2] shape_prior;                        // lognormal
  real<lower=0> event_by;                       // 0 when delta is the median

  real typical_log_time;
  real log_exposure;                            // scales the root; it changes no result
  real<lower=0> events;
  real log_time_by_event;

  // Everyone's follow-up. A row may stand for several patients.
  int<lower=0> rows;
  vector[rows] log_time;
  vector<lower=0>[rows] patients;
}
transformed data {
  int estimated = known_shape == 0;
}
parameters {
  real excess_root;
  vector[estimated] log_shape;
}
transformed parameters {
  real shape = estimated ? exp(sum(log_shape)) : known_shape;
  real root = log1p_exp(sqrt(events) + excess_root);
  real level = 2 * log(root) - log_exposure;    // the log cumulative hazard at the typical time
  real log_median = typical_log_time + (log(log2()) - level) / shape;
}
model {
  target += excess_root - root - log(root);     // the Jacobian from excess_root to level
  log_median ~ normal(median_prior[1], median_prior[2]);
  target += events * level - dot_product(patients, exp(level + shape * log_time));
  if (estimated) {
    log_shape ~ normal(shape_prior[1], shape_prior[2]);
    // One log shape for each event, less one for the Jacobian from level to log_median.
    target += (events - 1) * log_shape[1] + shape * log_time_by_event;
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real median = exp(fmin(fmax(log_median, -600), 600));
  real delta = median;
  if (event_by > 0) {
    delta = -expm1(-exp(level + shape * (log(event_by) - typical_log_time)));
  }
}
