// The centre of a Laplace distribution, whose likelihood has a kink at each patient.
data {
  int<lower=0> N;
  vector[N] y;
}
parameters {
  real delta;
}
model {
  delta ~ normal(0, 2);
  y ~ double_exponential(delta, 1);
}
