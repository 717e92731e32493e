// A binary outcome in several centres, whose response rates differ.
data {
  int<lower=1> centres;
  array[centres] int<lower=0> treated;
  array[centres] int<lower=0> treated_responses;
  array[centres] int<lower=0> controls;
  array[centres] int<lower=0> control_responses;
}
parameters {
  real baseline;             // log odds of response on control, in a typical centre
  real log_odds_ratio;
  real<lower=0> centre_sd;
  // The multiplier makes it non-centred. A centred model has no mode, only a spike at sd 0.
  vector<multiplier=centre_sd>[centres] centre_effect;
}
model {
  vector[centres] log_odds = baseline + centre_effect;
  baseline ~ normal(0, 1.5);
  log_odds_ratio ~ normal(0, 1);
  centre_sd ~ normal(0, 0.5);
  centre_effect ~ normal(0, centre_sd);
  control_responses ~ binomial_logit(controls, log_odds);
  treated_responses ~ binomial_logit(treated, log_odds + log_odds_ratio);
}
generated quantities {
  real delta = exp(log_odds_ratio);
}
