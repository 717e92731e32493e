// Logistic regression with a normal intercept for each cluster, which is integrated out.
//
// The terms are the intercept, the treatment's effect, and a coefficient for each standardised
// covariate. Patients with the same cluster and covariates share a row, and rows come by cluster.
// Each cluster's effect is integrated by adaptive Gauss-Hermite quadrature, whose nodes are placed
// by a normal approximation to that cluster's likelihood.
data {
  int<lower=2> terms;
  int<lower=0> others;  // further arms, whose effects are the last terms
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;
  vector<lower=0>[terms - 2 - others] scales;  // the covariates' sds
  vector[2] cluster_sd_prior;                  // normal, cut at 0

  int<lower=1> clusters;
  int<lower=1> rows;
  array[rows] int<lower=1, upper=clusters> cluster;
  array[clusters] int<lower=1> cluster_start;  // the rows before its first, plus 1
  array[clusters] int<lower=1> cluster_end;
  matrix[rows, terms] design;
  vector<lower=0>[rows] patients;
  vector<lower=0>[rows] responses;

  matrix[clusters, terms] cluster_design;      // the approximation, of its mean linear predictor
  vector[clusters] cluster_level;
  vector<lower=0>[clusters] cluster_precision;
  int<lower=1> nodes;
  vector[nodes] node;
  vector<lower=0>[nodes] node_weight;

  real<lower=0> typical_variance;              // these guesses speed up sampling
  real<lower=0> inflation_guess;
  real<lower=0> inflation_error;

  int<lower=0, upper=1> marginal;              // delta is the difference in rates, or the odds ratio
  int<lower=1> profiles;                       // distinct sets of covariates
  matrix[profiles, terms] untreated_design;
  vector<lower=0>[profiles] profile_share;
}
transformed data {
  real softness = inflation_error / 2;
  vector[nodes] node_factor = log(node_weight) + 0.5 * square(node);
}
parameters {
  vector[terms] standardised;
  real excess;
}
transformed parameters {
  // The log of how many times the clusters' effects inflate the variance of a typical one's logit.
  // It is nearly normal, and softplus keeps it positive.
  real inflation = softness * log1p_exp(inflation_guess / softness + 2 * excess);
  real cluster_sd = sqrt(typical_variance * expm1(inflation));
}
model {
  vector[rows] linear = design * standardised;
  vector[clusters] width = inv_sqrt(1 + square(cluster_sd) * cluster_precision);
  vector[clusters] middle = cluster_sd * cluster_precision .* square(width)
                            .* (cluster_level - cluster_design * standardised);
  vector[clusters] first;
  vector[clusters] total = rep_vector(0, clusters);
  for (k in 1:nodes) {
    vector[clusters] score = middle + node[k] * width;
    vector[rows] own = linear + cluster_sd * score[cluster];
    vector[rows + 1] sums = append_row(0, cumulative_sum(responses .* own - patients .* log(1 + exp(own))));
    vector[clusters] at_node = sums[cluster_end] - sums[cluster_start] - 0.5 * square(score) + node_factor[k];
    if (k == 1) {
      first = at_node;
    }
    total += exp(at_node - first);
  }
  target += sum(first + log(total .* width));
  standardised ~ normal(prior_mean, prior_sd);
  target += -0.5 * square((cluster_sd - cluster_sd_prior[1]) / cluster_sd_prior[2]);
  // The Jacobian of cluster_sd.
  target += inflation - log(cluster_sd) - log1p_exp(-inflation_guess / softness - 2 * excess);
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real intercept = standardised[1];
  real log_odds_ratio = standardised[2];
  vector[size(scales)] coefficients = head(tail(standardised, terms - 2), size(scales)) ./ scales;
  vector[others] other_effects = tail(standardised, others);
  real delta = exp(log_odds_ratio);
  vector[others] other_deltas = exp(other_effects);
  if (marginal) {
    matrix[profiles, nodes] untreated = rep_matrix(untreated_design * standardised, nodes)
                                        + rep_matrix(cluster_sd * node', profiles);
    real control = dot_product(profile_share, inv_logit(untreated) * node_weight);
    delta = dot_product(profile_share, inv_logit(untreated + log_odds_ratio) * node_weight) - control;
    for (k in 1:others) {
      other_deltas[k] = dot_product(profile_share, inv_logit(untreated + other_effects[k]) * node_weight) - control;
    }
  }
  vector[clusters] cluster_effects;  // from the normal approximation
  {
    vector[clusters] variance = square(cluster_sd) ./ (1 + square(cluster_sd) * cluster_precision);
    cluster_effects = variance .* cluster_precision .* (cluster_level - cluster_design * standardised)
                      + sqrt(variance) .* to_vector(normal_rng(rep_vector(0, clusters), 1));
  }
}
