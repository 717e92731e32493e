// Ordered categories in two arms, with proportional odds.
//
// The Dirichlet prior is on the distribution midway between the arms, so it favours neither.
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
  vector<lower=0>[categories] prior_counts;
  vector[2] effect_prior;  // normal
}
parameters {
  simplex[categories] midway;
  real log_odds_ratio;
}
model {
  midway ~ dirichlet(prior_counts);
  log_odds_ratio ~ normal(effect_prior[1], effect_prior[2]);
  target += dot_product(treatment_counts, log(shifted(midway, exp(log_odds_ratio / 2))));
  target += dot_product(control_counts, log(shifted(midway, exp(-log_odds_ratio / 2))));
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[categories] treatment = shifted(midway, exp(log_odds_ratio / 2));
  vector[categories] control = shifted(midway, exp(-log_odds_ratio / 2));
  real delta = exp(log_odds_ratio);
}
