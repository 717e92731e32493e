// Proportional hazards with a baseline that is constant within each interval of time on study.
//
// The slopes are the log hazard ratio, a coefficient for each standardised covariate, the log hazard
// ratios of any other arms, and each of those arms' interactions with the covariates that modify
// its effect. Patients with the same arm and covariates share a row, since events and exposure are
// sufficient.
functions {
  #include mixed_levels.stanfunctions
}
data {
  int<lower=1> intervals;
  vector[intervals] hazard_mu;                  // lognormal priors
  vector<lower=0>[intervals] hazard_sigma;
  vector<lower=0, upper=1>[intervals] single;   // 0 where one of these mixtures replaces it
  int<lower=1> components;
  matrix<lower=0>[components, intervals] component_weight;
  matrix[components, intervals] component_mu;
  matrix<lower=0>[components, intervals] component_sigma;

  int<lower=0> covariates;
  int<lower=covariates + 1> slopes;
  int<lower=0> others;                          // further arms
  int<lower=0> modifiers;
  vector[slopes] slope_mean;
  vector<lower=0>[slopes] slope_sd;
  vector<lower=0>[covariates + modifiers] scales;  // the covariates' sds, then the modifiers'

  vector<lower=0>[intervals] events;
  vector[slopes] design_by_event;
  int<lower=0> rows;
  matrix[rows, slopes] design;
  matrix<lower=0>[rows, intervals] exposure;

  int<lower=1> profiles;                        // distinct sets of covariates
  matrix[profiles, covariates] profile_design;
  matrix[profiles, modifiers] interacting_profile;
  vector<lower=0>[profiles] profile_patients;
}
transformed data {
  int main_slopes = 1 + covariates + others;
  // Each hazard is sampled as a root of its expected events, which is nearly normal however few
  // they are. The log hazard would have a cliff on one side. Softplus keeps the root positive.
  vector[intervals] total = (rep_row_vector(1, rows) * exposure)';
  vector[intervals] log_total = log(total + exp(-hazard_mu - 3 * hazard_sigma));
  vector[intervals] rough_root = sqrt(events);
  // A sharp fit averages over several bootstrap samples at once, where they are cheap. Several
  // arms must all meet the same one.
  int bootstraps = modifiers > 0 && others == 0 ? max(1, min(8, 64 %/% profiles)) : 1;
  vector[bootstraps * profiles] shapes = to_vector(rep_matrix(profile_patients', bootstraps));
}
parameters {
  vector[intervals] excess_root;                // with a mixture, the hazard's score
  vector[slopes] slope;
}
model {
  vector[intervals] root = log1p_exp(rough_root + excess_root);
  vector[intervals] log_root = log(root);
  vector[intervals] log_hazard = 2 * log_root - log_total;
  vector[intervals] exposed = (exp(design * slope)' * exposure)';
  slope ~ normal(slope_mean, slope_sd);
  target += dot_product(design_by_event, slope);
  target += dot_product(single, excess_root - root - log_root  // the Jacobian
                                - 0.5 * square((log_hazard - hazard_mu) ./ hazard_sigma)
                                + events .* log_hazard - exposed .* exp(log_hazard));
  for (k in 1:intervals) {
    if (single[k] == 0) {
      vector[components] mu = col(component_mu, k);
      vector[components] sigma = col(component_sigma, k);
      vector[components] gains = log_gains(mu, sigma, events[k], exposed[k]);
      vector[components] levels = levels_at(excess_root[k], gains, sigma, exposed[k]);
      vector[components] joint = log_priors(levels, gains, col(component_weight, k), mu, sigma)
                                 + events[k] * levels - exposed[k] * exp(levels);
      target += log_sum_exp(joint);
    }
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[intervals] control_hazards = square(log1p_exp(rough_root + excess_root)) ./ exp(log_total);
  for (k in 1:intervals) {
    if (single[k] == 0) {
      real exposed = dot_product(exp(design * slope), col(exposure, k));
      vector[components] mu = col(component_mu, k);
      vector[components] sigma = col(component_sigma, k);
      vector[components] gains = log_gains(mu, sigma, events[k], exposed);
      vector[components] levels = levels_at(excess_root[k], gains, sigma, exposed);
      vector[components] joint = log_priors(levels, gains, col(component_weight, k), mu, sigma)
                                 + events[k] * levels - exposed * exp(levels);
      control_hazards[k] = exp(one_of(levels, softmax(joint), uniform_rng(0, 1)));
    }
  }
  real hazard_ratio = exp(slope[1]);
  vector[covariates] coefficients = head(tail(slope, slopes - 1), covariates) ./ head(scales, covariates);
  vector[others] other_effects = exp(tail(head(slope, main_slopes), others));
  vector[modifiers] interactions;
  matrix[others, modifiers] other_interactions;
  vector[others] other_deltas = other_effects;
  vector[bootstraps] delta_by_component = rep_vector(hazard_ratio, bootstraps);
  vector[bootstraps] component_weights = rep_vector(1.0 / bootstraps, bootstraps);
  if (modifiers > 0) {
    // The mean relative hazard with everyone treated over that with no one treated, under
    // Bayesian bootstrap weights on the patients. Gamma draws are Dirichlet ones but for a factor.
    matrix[bootstraps, profiles] weights = to_matrix(gamma_rng(shapes, 1), bootstraps, profiles);
    vector[profiles] untreated = exp(profile_design * segment(slope, 2, covariates));
    vector[modifiers] modifying = segment(slope, main_slopes + 1, modifiers);
    interactions = modifying ./ tail(scales, modifiers);
    delta_by_component = hazard_ratio * (weights * (untreated .* exp(interacting_profile * modifying)))
                         ./ (weights * untreated);
    for (k in 1:others) {
      vector[modifiers] own = segment(slope, main_slopes + 1 + k * modifiers, modifiers);
      other_interactions[k] = (own ./ tail(scales, modifiers))';
      other_deltas[k] = other_effects[k] * sum(weights * (untreated .* exp(interacting_profile * own)))
                        / sum(weights * untreated);
    }
  }
  real delta = delta_by_component[1];
}
