// The log of a rate of events, with a flat prior.
data {
  int<lower=0> N;
  array[N] int<lower=0> y;
}
parameters {
  real delta;
}
model {
  y ~ poisson_log(delta + log(2));
}
