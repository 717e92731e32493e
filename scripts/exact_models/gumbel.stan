// The location of a skewed distribution, with a flat prior.
data {
  int<lower=0> N;
  vector[N] y;
}
parameters {
  real delta;
}
model {
  y ~ gumbel(delta, 1);
}
