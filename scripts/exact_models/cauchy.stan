// The centre of a Cauchy distribution, whose likelihood may have several peaks.
data {
  int<lower=0> N;
  vector[N] y;
}
parameters {
  real delta;
}
model {
  delta ~ normal(0, 2);
  y ~ cauchy(delta, 1);
}
