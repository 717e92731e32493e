// A binary outcome. The control arm borrows from an earlier trial, as far as the two agree.
data {
  int<lower=0> N;
  vector[N] treated;
  array[N] int<lower=0, upper=1> response;
  int<lower=0> earlier_patients;
  int<lower=0> earlier_responses;
}
parameters {
  real earlier_log_odds;
  real<lower=0> commensurability;  // the precision of the control arm around the earlier trial
  real control_log_odds;
  real log_odds_ratio;
}
model {
  earlier_log_odds ~ normal(0, 2.5);
  commensurability ~ gamma(2, 0.2);
  control_log_odds ~ normal(earlier_log_odds, inv_sqrt(commensurability));
  log_odds_ratio ~ normal(0, 2.5);
  earlier_responses ~ binomial_logit(earlier_patients, earlier_log_odds);
  response ~ bernoulli_logit(control_log_odds + log_odds_ratio * treated);
}
generated quantities {
  real delta = exp(log_odds_ratio);
}
