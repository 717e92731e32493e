// Binary outcomes in any number of arms, with a beta mixture prior on each arm's response rate.
//
// When the data conflict with a mixture prior a rate's posterior can have two modes, and a chain
// may never cross between them. So the sampler moves a score: how far the log odds lie from the
// centre of their component, in that component's own scale. The score has one mode, and each draw
// then takes one component, chosen by its probability given the score.
functions {
  // A shape below 1 gives the log odds a long tail, and the other side is then a cliff by
  // comparison. So the score is stretched on the long side, by `stretch`'s two columns.
  vector log_odds_at(vector score, vector centre, vector scale, matrix stretch) {
    if (cols(stretch) == 0) {
      return centre + scale .* score;
    }
    return centre + scale .* score + stretch[, 1] .* log_inv_logit(score)
           - stretch[, 2] .* log_inv_logit(-score);
  }

  // Of the score and each component together. It is written for log odds, since a rate itself
  // rounds to 1 when nearly everyone responds and the prior's b is small.
  vector log_joint(vector score, vector log_odds, vector scale, matrix stretch, vector height,
                   vector a, vector b) {
    vector[size(a)] joint = height + a .* log_odds - (a + b) .* log1p_exp(log_odds);
    if (cols(stretch) == 0) {
      return joint;
    }
    vector[size(a)] added = stretch[, 1] .* inv_logit(-score) + stretch[, 2] .* inv_logit(score);
    return joint + log1p(added ./ scale);  // the Jacobian
  }

  // From the log odds on treatment and on control.
  vector contrast_of(vector t, vector c, int contrast) {
    if (contrast == 1) {
      // Equal to treatment - control, and keeps its sign when both round to 1.
      return inv_logit(t) .* inv_logit(-c) - inv_logit(c) .* inv_logit(-t);
    }
    vector[size(t)] log_ratio = contrast == 2 ? log_inv_logit(t) - log_inv_logit(c) : t - c;
    // The second term keeps a ratio that would round to 1 on its own side of 1.
    return exp(fmin(fmax(log_ratio, -700), 700) + 3e-16 * tanh(1e300 * log_ratio));
  }
}
data {
  int<lower=1> arms;
  array[arms] int<lower=0> patients;  // treatment, then any control, then any others
  array[arms] int<lower=0> responses;
  int<lower=1, upper=3> contrast;     // difference, ratio, odds ratio

  int<lower=1> treatment_components;
  vector<lower=0>[treatment_components] treatment_prior_weight;
  vector<lower=0>[treatment_components] treatment_a;
  vector<lower=0>[treatment_components] treatment_b;

  int<lower=0> control_components;    // 0 without a control
  vector<lower=0>[control_components] control_prior_weight;
  vector<lower=0>[control_components] control_a;
  vector<lower=0>[control_components] control_b;

  vector<lower=0>[arms - 1 - min(control_components, 1)] other_a;
  vector<lower=0>[arms - 1 - min(control_components, 1)] other_b;
}
transformed data {
  // All arms' components in one list, in the order of the arms.
  int T = treatment_components;
  int C = control_components;
  int O = size(other_a);
  int K = T + C + O;
  array[K] int arm;
  for (k in 1:K) {
    arm[k] = k <= T ? 1 : k <= T + C ? 2 : arms - K + k;
  }
  vector[K] prior_a = append_row(append_row(treatment_a, control_a), other_a);
  vector[K] prior_b = append_row(append_row(treatment_b, control_b), other_b);
  vector[K] a = prior_a + to_vector(responses)[arm];
  vector[K] b = prior_b + (to_vector(patients) - to_vector(responses))[arm];
  vector[K] centre = log(fmax(a, 1) ./ fmax(b, 1));
  vector[K] scale = sqrt(inv(fmax(a, 1)) + inv(fmax(b, 1)));
  int stretched = min(fmin(a, b)) < 1;
  matrix[K, 2 * stretched] stretch;
  if (stretched) {
    stretch = fmax(append_col(inv(a), inv(b)) - 1, 0);
  }
  vector[K] log_prior = append_row(log(append_row(treatment_prior_weight, control_prior_weight)),
                                   rep_vector(0, O))
                        - lbeta(prior_a, prior_b);
  vector[K] height = log_prior + log(scale);
  vector[K] evidence = log_prior + lbeta(a, b);

  // Every pair of a treatment and a control component.
  int pairs = T * max(C, 1);
  array[pairs] int first;
  array[pairs] int second;
  for (k in 1:pairs) {
    first[k] = 1 + (k - 1) % T;
    second[k] = T + 1 + (k - 1) %/% T;
  }
}
parameters {
  vector[arms] score;
}
model {
  vector[K] own = score[arm];
  vector[K] joint = log_joint(
      own, log_odds_at(own, centre, scale, stretch), scale, stretch, height, a, b);
  target += log_sum_exp(head(joint, T));
  if (C > 0) {
    target += log_sum_exp(segment(joint, T + 1, C));
  }
  if (O > 0) {
    target += sum(tail(joint, O));
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[T] treatment_weight = softmax(head(evidence, T));
  vector[C] control_weight;
  vector[pairs] component_weights;
  vector[pairs] treatment_by_component;
  vector[pairs] control_by_component = rep_vector(0, pairs);
  vector[pairs] delta_by_component;
  real treatment;
  real control;
  real delta;
  vector[O] others;
  vector[O] other_deltas;
  {
    vector[K] log_odds = log_odds_at(score[arm], centre, scale, stretch);
    vector[K] joint = log_joint(score[arm], log_odds, scale, stretch, height, a, b);
    vector[pairs] t = log_odds[first];
    treatment_by_component = inv_logit(t);
    if (C == 0) {
      component_weights = softmax(head(joint, T));
      delta_by_component = treatment_by_component;
    } else {
      vector[pairs] c = log_odds[second];
      control_weight = softmax(segment(evidence, T + 1, C));
      component_weights = softmax(joint[first] + joint[second]);
      control_by_component = inv_logit(c);
      delta_by_component = contrast_of(t, c, contrast);
    }
    // 1 for the pair whose share of [0, 1] holds a uniform draw. Indexing by categorical_rng is
    // equivalent, but the embedded engine runs that far more slowly.
    vector[pairs] chosen = rep_vector(1, pairs);
    if (pairs > 1) {
      vector[pairs] passed = ceil(cumulative_sum(component_weights) - uniform_rng(0, 1));
      chosen = append_row(head(passed, pairs - 1), 1) - append_row(0, head(passed, pairs - 1));
    }
    treatment = dot_product(chosen, treatment_by_component);
    control = dot_product(chosen, control_by_component);
    delta = dot_product(chosen, delta_by_component);
    if (O > 0) {
      delta_by_component = rep_vector(delta, pairs);  // all arms must meet the same control
      vector[O] other_log_odds = tail(log_odds, O);
      others = inv_logit(other_log_odds);
      if (C == 0) {
        other_deltas = others;
      } else {
        vector[O] c = rep_vector(dot_product(chosen, log_odds[second]), O);
        other_deltas = contrast_of(other_log_odds, c, contrast);
      }
    }
  }
}
