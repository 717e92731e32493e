// The analysis model. Keep it in step with simulate and stan_data in custom.py.
data {
  int<lower=0> N;
  vector[N] treated;  // 1 on treatment, 0 on control
  vector[N] outcome;
}
parameters {
  real control;       // the mean on control
  real effect;
  real<lower=0> sigma;
}
model {
  control ~ normal(0, 10);
  effect ~ normal(0, 10);
  sigma ~ lognormal(0, 1);
  outcome ~ normal(control + effect * treated, sigma);
}
generated quantities {
  real delta = effect;  // what [hypothesis] is about
}
