// Repeated measurements, with an intercept for each patient.
data {
  int<lower=0> N;
  int<lower=1> visits;
  vector[N] treated;
  matrix[N, visits] y;
}
parameters {
  real control;
  real effect;
  real<lower=0> between_sd;
  real<lower=0> within_sd;
  vector[N] z;
}
model {
  vector[N] level = control + effect * treated + between_sd * z;
  control ~ normal(0, 5);
  effect ~ normal(0, 2);
  between_sd ~ normal(0, 2);
  within_sd ~ normal(0, 2);
  z ~ std_normal();
  for (j in 1:visits) {
    y[, j] ~ normal(level, within_sd);
  }
}
generated quantities {
  real delta = effect;
}
