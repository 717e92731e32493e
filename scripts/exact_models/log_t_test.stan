// Student's t for the logs of positive outcomes.
data {
  int<lower=0> N;
  vector[N] y;
  vector[N] treated;
}
parameters {
  real control;
  real delta;
  real log_sd;
}
model {
  y ~ lognormal(control + delta * treated, exp(log_sd));
}
