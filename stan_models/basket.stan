// Response rates in baskets that borrow from each other. Each basket's log odds come from one of
// some normal groups, whose means and sds are unknown, or else from a prior of its own (EXNEX).
// The hierarchical model is the case of one group and no such prior.
//
// Written plainly, the posterior has a funnel for each group, and a mode for each way to share the
// baskets out. So the sampler moves a score for each basket: how far its log odds lie from their
// centre given the component, in that component's own scale. A score is nearly standard normal
// whatever the other parameters are, and each draw then takes a component, by its probability.
data {
  int<lower=2> baskets;
  vector<lower=0>[baskets] patients;
  vector<lower=0>[baskets] responses;

  int<lower=1> groups;
  vector[groups] mean_mu;             // normal
  vector<lower=0>[groups] mean_sigma;
  vector[groups] between_mu;          // normal, cut at 0
  vector<lower=0>[groups] between_sigma;

  int<lower=0, upper=1> may_stand_alone;
  vector[baskets * may_stand_alone] alone_mu;
  vector<lower=0>[baskets * may_stand_alone] alone_sigma;
  vector<lower=0>[groups + may_stand_alone] prior_weight;
}
transformed data {
  // Every basket in every component, in one list, and where that pair's prior is to be found.
  int K = baskets;
  int C = groups + may_stand_alone;
  array[K * C] int basket;
  array[K * C] int source;
  vector[K * C] log_weight;
  for (i in 1:(K * C)) {
    int component = 1 + (i - 1) %/% K;
    basket[i] = 1 + (i - 1) % K;
    source[i] = component <= groups ? component : groups + basket[i];
    log_weight[i] = log(prior_weight[component]);
  }
  vector[K * C] n = patients[basket];
  vector[K * C] r = responses[basket];

  // A normal approximation to each likelihood. It only places the scores.
  vector[K] share = (responses + 0.5) ./ (patients + 1);
  vector[K] observed = logit(share);
  vector[K] information = patients .* share .* (1 - share);
  vector[K * C] each_information = information[basket];
  vector[K * C] each_pull = each_information .* observed[basket];
  vector[groups] mean_precision = inv_square(mean_sigma);
  vector[K] usual_weight = information ./ (1 + information);
  vector[groups] usual_mean = (mean_mu .* mean_precision + dot_product(usual_weight, observed))
                              ./ (mean_precision + sum(usual_weight));
  vector[groups] usual_scale = fmin(mean_sigma / 2, 1);
  vector[groups] between_unit = between_sigma / 2;
}
parameters {
  vector[groups] mean_score;
  vector[groups] between_score;
  vector[baskets] score;
}
transformed parameters {
  vector[groups] between = between_unit .* log1p_exp(1.5 * between_score + 1);
  vector[groups] mean_log_odds;
  real log_jacobian = sum(log_inv_logit(1.5 * between_score + 1));
  if (C == 1) {
    vector[K] weight = information ./ (1 + information * square(between[1]));
    real precision = mean_precision[1] + sum(weight);
    mean_log_odds = (mean_mu .* mean_precision + dot_product(weight, observed)) / precision
                    + mean_score * inv_sqrt(precision);
    log_jacobian += -0.5 * log(precision);
  } else {
    // A group that holds no basket has only its prior, so its mean has long tails to draw in.
    vector[groups] stretch = sqrt(1 + square(mean_score) / 2);
    mean_log_odds = usual_mean + usual_scale .* mean_score .* stretch;
    log_jacobian += sum(log((1 + square(mean_score)) ./ stretch));
  }
  vector[K * C] log_odds;
  vector[K * C] log_joint;            // of a basket's score, its data and a component
  {
    vector[K * C] mu = append_row(mean_log_odds, alone_mu)[source];
    vector[K * C] sigma = append_row(between, alone_sigma)[source];
    vector[K * C] variance = square(sigma);
    // The centre is mu + variance * pull. One step of Newton's method improves on the first guess.
    vector[K * C] pull = (each_pull - each_information .* mu) ./ (1 + variance .* each_information);
    vector[K * C] rate = inv_logit(mu + variance .* pull);
    vector[K * C] expected = n .* rate;
    vector[K * C] gain = 1 + variance .* expected .* (1 - rate);
    vector[K * C] narrowing = inv_sqrt(gain);
    vector[K * C] standard = sigma .* (pull + (r - expected - pull) ./ gain)
                             + narrowing .* score[basket];
    log_odds = mu + sigma .* standard;
    log_joint = log_weight + log(narrowing) - 0.5 * square(standard)
                + r .* log_odds - n .* log1p_exp(log_odds);
  }
}
model {
  target += log_jacobian + normal_lpdf(mean_log_odds | mean_mu, mean_sigma)
            + normal_lpdf(between | between_mu, between_sigma);
  if (C == 1) {
    target += sum(log_joint);
  } else {
    for (k in 1:K) {
      target += log_sum_exp(to_matrix(log_joint, K, C)[k]);
    }
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  matrix[K, C] delta_by_component = to_matrix(inv_logit(log_odds), K, C);
  matrix[K, C] component_weights = rep_matrix(1, K, C);
  vector[K] delta = delta_by_component[, 1];
  if (C > 1) {
    for (k in 1:K) {
      vector[C] weights = softmax(to_matrix(log_joint, K, C)[k]');
      // 1 for the component whose share of [0, 1] holds a uniform draw.
      vector[C - 1] passed = head(ceil(cumulative_sum(weights) - uniform_rng(0, 1)), C - 1);
      component_weights[k] = weights';
      delta[k] = delta_by_component[k] * (append_row(passed, 1) - append_row(0, passed));
    }
  }
}
