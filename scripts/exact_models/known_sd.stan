// A normal mean, with a known sd and a flat prior.
data {
  int<lower=0> N;
  vector[N] y;
}
parameters {
  real delta;
}
model {
  y ~ normal(delta, 1);
}
