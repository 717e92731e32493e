// The centre of a logistic distribution.
data {
  int<lower=0> N;
  vector[N] y;
}
parameters {
  real delta;
}
model {
  delta ~ normal(0, 2);
  y ~ logistic(delta, 1);
}
