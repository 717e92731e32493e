// The log ratio of two mean waiting times, with flat priors.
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
  y ~ exponential(exp(-control - delta * treated));
}
