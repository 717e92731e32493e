// Times to an event in one arm, with a hazard that is constant within each interval of time on
// study. delta is the median, or the chance of an event by a set time.
//
// Each hazard is sampled as a root of its expected events, which is nearly normal however few they
// are. The log hazard would have a cliff on one side. Softplus keeps the root positive.
data {
  int<lower=1> intervals;
  vector<lower=0>[intervals] widths;
  vector[intervals] hazard_mu;                  // lognormal priors
  vector<lower=0>[intervals] hazard_sigma;
  vector<lower=0>[intervals] until_goal;        // each one's time before the set time; 0 without one

  vector<lower=0>[intervals] events;
  vector<lower=0>[intervals] exposure;
}
transformed data {
  vector[intervals] log_total = log(exposure + exp(-hazard_mu - 3 * hazard_sigma));
  int by_a_time = sum(until_goal) > 0;
}
parameters {
  vector[intervals] excess_root;
}
model {
  vector[intervals] root = log1p_exp(sqrt(events) + excess_root);
  vector[intervals] log_hazard = 2 * log(root) - log_total;
  target += sum(excess_root - root - log(root));  // the Jacobian
  log_hazard ~ normal(hazard_mu, hazard_sigma);
  target += dot_product(events, log_hazard) - dot_product(exposure, exp(log_hazard));
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[intervals] hazards = square(log1p_exp(sqrt(events) + excess_root)) ./ exp(log_total);
  real delta = 0;
  if (by_a_time) {
    delta = -expm1(-dot_product(hazards, until_goal));
  } else {
    real left = log2();
    for (k in 1:intervals) {
      delta += fmin(fmax(left / hazards[k], 0), widths[k]);
      left -= widths[k] * hazards[k];
    }
  }
}
