// Logistic regression of a binary outcome on the arm and covariates.
//
// The terms are the intercept, the treatment's effect, and a coefficient for each standardised
// covariate. Patients with the same arm and covariates share a row.
data {
  int<lower=2> terms;
  int<lower=0> others;  // further arms, whose effects are the last terms
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;
  vector<lower=0>[terms - 2 - others] scales;         // the covariates' sds

  int<lower=1> rows;
  matrix[rows, terms] design;
  vector<lower=0>[rows] patients;
  vector[terms] design_by_response;          // X'y, over patients

  int<lower=0, upper=1> marginal;            // delta is the difference in rates, or the odds ratio
  int<lower=1> profiles;                     // distinct sets of covariates
  matrix[profiles, terms] untreated_design;
  vector<lower=0>[profiles] profile_patients;
}
transformed data {
  real total = sum(profile_patients);
  vector[profiles] share = profile_patients / total;
  // Gauss-Hermite quadrature over a standard normal.
  vector[5] node = [-2.856970013872806, -1.355626179974266, 0, 1.355626179974266, 2.856970013872806]';
  vector[5] node_weight = 4.8 ./ square(square(square(node)) - 6 * square(node) + 3);
  int components = marginal && others == 0 ? 5 : 1;
}
parameters {
  vector[terms] standardised;
}
model {
  standardised ~ normal(prior_mean, prior_sd);
  // log1p_exp would take the embedded engine twice as long.
  target += dot_product(design_by_response, standardised)
            - dot_product(patients, log(1 + exp(design * standardised)));
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real intercept = standardised[1];
  real log_odds_ratio = standardised[2];
  vector[size(scales)] coefficients = head(tail(standardised, terms - 2), size(scales)) ./ scales;
  vector[others] other_effects = tail(standardised, others);
  real delta = exp(log_odds_ratio);
  vector[others] other_deltas = exp(other_effects);
  vector[components] delta_by_component = rep_vector(delta, components);
  vector[components] component_weights = rep_vector(1, components);
  if (marginal) {
    vector[profiles] untreated = untreated_design * standardised;
    vector[profiles] gain = inv_logit(untreated + log_odds_ratio) - inv_logit(untreated);
    real average = dot_product(share, gain);
    // The patients only sample the population. This is the Bayesian bootstrap's variance.
    real variance = dot_product(share, square(gain - average)) / (total + 1);
    real noise = normal_rng(0, 1);
    delta = average + sqrt(variance) * noise;
    if (others == 0) {
      delta_by_component = average + sqrt(variance) * node;
      component_weights = node_weight;
    } else {
      // One bootstrap sample serves all arms, and moves each as far as it follows the first.
      delta_by_component = rep_vector(delta, 1);
      for (k in 1:others) {
        vector[profiles] own = inv_logit(untreated + other_effects[k]) - inv_logit(untreated);
        real own_average = dot_product(share, own);
        real together = dot_product(share, (own - own_average) .* (gain - average)) / (total + 1);
        real alone = dot_product(share, square(own - own_average)) / (total + 1);
        real slope = together / sqrt(variance + 1e-300);
        other_deltas[k] = own_average + slope * noise
                          + sqrt(fmax(alone - square(slope), 0)) * normal_rng(0, 1);
      }
    }
  }
}
