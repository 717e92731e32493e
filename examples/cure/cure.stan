// A mixture cure model. The cured never relapse, and the others do so at a constant rate.
data {
  int<lower=0> N;
  vector[N] treated;
  vector<lower=0>[N] time;
  array[N] int<lower=0, upper=1> event;
}
parameters {
  real control_log_odds;  // of cure
  real log_odds_ratio;
  real<lower=0> rate;
}
model {
  vector[N] cured = inv_logit(control_log_odds + log_odds_ratio * treated);
  control_log_odds ~ normal(0, 1.5);
  log_odds_ratio ~ normal(0, 1.5);
  rate ~ lognormal(-2, 1);
  for (i in 1:N) {
    if (event[i]) {
      target += log1m(cured[i]) + exponential_lpdf(time[i] | rate);
    } else {
      target += log_mix(cured[i], 0, exponential_lccdf(time[i] | rate));
    }
  }
}
generated quantities {
  real delta = exp(log_odds_ratio);
}
