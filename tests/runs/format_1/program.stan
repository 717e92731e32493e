// Binary outcomes in one or two arms, with a beta mixture prior on each arm's response rate.
//
// When the data conflict with a mixture prior the posterior can have two modes, and a chain may
// never cross between them. So every component gets a rate of its own, which has one mode, and
// each draw then takes the rate of one component, chosen by its posterior weight.
functions {
  vector posterior_weights(vector prior_weight, vector a, vector b, int responses, int patients) {
    vector[size(a)] log_weight;
    for (k in 1:size(a)) {
      log_weight[k] = log(prior_weight[k])
                      + lbeta(a[k] + responses, b[k] + patients - responses) - lbeta(a[k], b[k]);
    }
    return softmax(log_weight);
  }

  // The beta prior, its Jacobian and the binomial likelihood, as a density of log odds. A rate
  // itself rounds to 1 when nearly everyone responds and the prior's b is small.
  real log_odds_lpdf(vector log_odds, vector a, vector b, int responses, int patients) {
    return dot_product(a + responses, log_odds)
           - dot_product(a + b + patients, log1p_exp(log_odds));
  }

  // The value whose share of [0, 1] holds u. Indexing by categorical_rng is equivalent, but the
  // embedded engine runs that far more slowly.
  real pick(vector values, vector chance, real u) {
    vector[size(chance)] edge = cumulative_sum(chance);
    real picked = values[1];
    for (k in 2:size(chance)) {
      picked = u > edge[k - 1] ? values[k] : picked;
    }
    return picked;
  }
}
data {
  int<lower=1, upper=2> arms;
  array[arms] int<lower=0> patients;  // treatment, then control
  array[arms] int<lower=0> responses;
  int<lower=1, upper=3> contrast;     // difference, ratio, odds ratio

  int<lower=1> treatment_components;
  vector<lower=0>[treatment_components] treatment_prior_weight;
  vector<lower=0>[treatment_components] treatment_a;
  vector<lower=0>[treatment_components] treatment_b;

  int<lower=0> control_components;    // 0 with one arm
  vector<lower=0>[control_components] control_prior_weight;
  vector<lower=0>[control_components] control_a;
  vector<lower=0>[control_components] control_b;
}
transformed data {
  vector[treatment_components] treatment_chance = posterior_weights(
      treatment_prior_weight, treatment_a, treatment_b, responses[1], patients[1]);
  vector[control_components] control_chance;
  if (arms == 2) {
    control_chance = posterior_weights(
        control_prior_weight, control_a, control_b, responses[2], patients[2]);
  }
}
parameters {
  vector[treatment_components] treatment_log_odds;
  vector[control_components] control_log_odds;
}
model {
  treatment_log_odds ~ log_odds(treatment_a, treatment_b, responses[1], patients[1]);
  if (arms == 2) {
    control_log_odds ~ log_odds(control_a, control_b, responses[2], patients[2]);
  }
}
generated quantities {
  vector[treatment_components] treatment_weight = treatment_chance;
  vector[control_components] control_weight = control_chance;
  real treatment;
  real control = 0;
  real delta;
  {
    real t = pick(treatment_log_odds, treatment_chance, uniform_rng(0, 1));
    treatment = inv_logit(t);
    delta = treatment;
    if (arms == 2) {
      real c = pick(control_log_odds, control_chance, uniform_rng(0, 1));
      control = inv_logit(c);
      if (contrast == 1) {
        // Equal to treatment - control, and keeps its sign when both round to 1.
        delta = treatment * inv_logit(-c) - control * inv_logit(-t);
      } else {
        real log_ratio = contrast == 2 ? log_inv_logit(t) - log_inv_logit(c) : t - c;
        delta = exp(fmin(fmax(log_ratio, -700), 700));
      }
    }
  }
}
