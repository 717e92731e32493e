// Ordered categories in two arms or more, with proportional odds.
//
// The Dirichlet prior is on the distribution midway between the arms, whose log odds are the mean
// of theirs, so it favours none.
functions {
  // Multiply the odds of a higher category by `odds_ratio` at every cutpoint. Written without
  // differences of probabilities, so that a rare category keeps its precision.
  vector shifted(vector shares, real odds_ratio) {
    vector[size(shares)] through = cumulative_sum(shares);
    vector[size(shares)] total = odds_ratio + (1 - odds_ratio) * through;
    return odds_ratio * shares ./ (total .* (total - (1 - odds_ratio) * shares));
  }
}
data {
  int<lower=2> categories;
  vector<lower=0>[categories] treatment_counts;
  vector<lower=0>[categories] control_counts;
  int<lower=0> other_arms;
  array[other_arms] vector<lower=0>[categories] other_counts;
  vector<lower=0>[categories] prior_counts;
  vector[2] effect_prior;  // normal
}
transformed data {
  real share = 1.0 / (2 + other_arms);
}
parameters {
  simplex[categories] midway;
  real log_odds_ratio;
  vector[other_arms] other_effects;
}
model {
  // The control's log odds ratio against the distribution midway.
  real base = -share * log_odds_ratio;
  midway ~ dirichlet(prior_counts);
  log_odds_ratio ~ normal(effect_prior[1], effect_prior[2]);
  if (other_arms > 0) {
    base -= share * sum(other_effects);
    other_effects ~ normal(effect_prior[1], effect_prior[2]);
  }
  target += dot_product(treatment_counts, log(shifted(midway, exp(base + log_odds_ratio))));
  target += dot_product(control_counts, log(shifted(midway, exp(base))));
  for (k in 1:other_arms) {
    target += dot_product(other_counts[k], log(shifted(midway, exp(base + other_effects[k]))));
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[categories] treatment;
  vector[categories] control;
  real delta = exp(log_odds_ratio);
  matrix[other_arms, categories] others;
  vector[other_arms] other_deltas = exp(other_effects);
  {
    real base = -share * sum(append_row(log_odds_ratio, other_effects));
    treatment = shifted(midway, exp(base + log_odds_ratio));
    control = shifted(midway, exp(base));
    for (k in 1:other_arms) {
      others[k] = shifted(midway, exp(base + other_effects[k]))';
    }
  }
}
