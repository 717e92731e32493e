// A difference in means, with the priors that give Student's t.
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
  y ~ normal(control + delta * treated, exp(log_sd));
}
