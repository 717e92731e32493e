data { vector[2] events; vector[2] exposure; real prior_sd; }
parameters { real log_rate; real delta; }
model {
  vector[2] log_rates = [log_rate, log_rate + delta]';
  log_rate ~ normal(0, 3);
  delta ~ normal(0, prior_sd);
  target += dot_product(events, log_rates) - dot_product(exposure, exp(log_rates));
}
