// A mean whose sign is reversed in some patients, so that its posterior has two modes.
data {
  int<lower=0> N;
  vector[N] y;
}
parameters {
  real delta;
}
model {
  delta ~ normal(0, 2);
  for (value in y) {
    target += log_mix(0.7, normal_lpdf(value | delta, 1), normal_lpdf(value | -delta, 1));
  }
}
