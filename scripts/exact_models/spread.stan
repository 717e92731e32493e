// The log ratio of two sds about a known mean, with flat priors.
data {
  int<lower=0> N;
  vector[N] y;
  vector[N] treated;
}
parameters {
  real control;
  real delta;
}
model {
  y ~ normal(0, exp(control + delta * treated));
}
