// The log odds of response in each tumour type come from one normal distribution.
data {
  int<lower=1> types;
  array[types] int<lower=0> patients;
  array[types] int<lower=0> responses;
}
parameters {
  real centre;
  real<lower=0> spread;
  vector[types] score;
}
transformed parameters {
  vector[types] log_odds = centre + spread * score;
}
model {
  centre ~ normal(logit(0.15), 2);
  spread ~ normal(0, 1);
  score ~ std_normal();
  responses ~ binomial_logit(patients, log_odds);
}
generated quantities {
  vector[types] delta = inv_logit(log_odds);
}
