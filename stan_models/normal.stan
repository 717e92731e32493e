// Normal outcomes in any number of arms with a common sd, and a normal mixture prior on each mean.
//
// When the data conflict with a mixture prior a mean's posterior can have two modes, and a chain
// may never cross between them. But given the sd that posterior is a known normal mixture. So the
// sd is sampled with the means integrated out, and each draw then takes its means from one
// component, chosen by its posterior weight.
functions {
  // Each component's prior weight times the density of the arm's average, in logs.
  vector log_weights(vector prior_weight, vector mu, vector sigma, real average, real n, real sd) {
    vector[size(mu)] total = square(sd) + n * square(sigma);
    return log(prior_weight) - 0.5 * (log(total) + n * square(average - mu) ./ total);
  }

  // The mean that lies `score` sds from the centre of each component.
  vector means_given_sd(vector mu, vector sigma, real average, real n, real sd, real score) {
    vector[size(mu)] precision = inv_square(sigma) + n / square(sd);
    return average + (mu - average) ./ (square(sigma) .* precision) + score * inv_sqrt(precision);
  }
}
data {
  int<lower=1> arms;
  vector<lower=0>[arms] patients;     // treatment, then any control, then any others
  vector[arms] average;
  real<lower=0> squares;              // summed squared deviations from the arms' averages

  int<lower=0, upper=1> sd_unknown;
  real<lower=0> sd_guess;             // the sd itself when it is known
  vector[2 * sd_unknown] sd_prior;    // lognormal

  int<lower=1> treatment_components;
  vector<lower=0>[treatment_components] treatment_prior_weight;
  vector[treatment_components] treatment_mu;
  vector<lower=0>[treatment_components] treatment_sigma;

  int<lower=0> control_components;    // 0 without a control
  vector<lower=0>[control_components] control_prior_weight;
  vector[control_components] control_mu;
  vector<lower=0>[control_components] control_sigma;

  vector[arms - 1 - min(control_components, 1)] other_mu;
  vector<lower=0>[arms - 1 - min(control_components, 1)] other_sigma;
}
transformed data {
  int O = size(other_mu);
  // Every pair of a treatment and a control component.
  int pairs = treatment_components * max(control_components, 1);
  array[pairs] int first;
  array[pairs] int second;
  for (k in 1:pairs) {
    first[k] = 1 + (k - 1) % treatment_components;
    second[k] = 1 + (k - 1) %/% treatment_components;
  }
}
parameters {
  vector[arms] score;
  vector[sd_unknown] log_sd_over_guess;
}
model {
  score ~ std_normal();
  if (sd_unknown) {
    real log_sigma = log(sd_guess) + log_sd_over_guess[1];
    real sigma = exp(log_sigma);
    target += normal_lpdf(log_sigma | sd_prior[1], sd_prior[2]);
    target += -(sum(patients) - arms) * log_sigma - 0.5 * squares / square(sigma);
    target += log_sum_exp(log_weights(
        treatment_prior_weight, treatment_mu, treatment_sigma, average[1], patients[1], sigma));
    if (control_components > 0) {
      target += log_sum_exp(log_weights(
          control_prior_weight, control_mu, control_sigma, average[2], patients[2], sigma));
    }
    if (O > 0) {
      vector[O] total = square(sigma) + tail(patients, O) .* square(other_sigma);
      target += -0.5 * sum(log(total)
                           + tail(patients, O) .* square(tail(average, O) - other_mu) ./ total);
    }
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real sd = sd_guess;
  if (sd_unknown) {
    sd = sd_guess * exp(log_sd_over_guess[1]);
  }
  vector[treatment_components] treatment_weight = softmax(log_weights(
      treatment_prior_weight, treatment_mu, treatment_sigma, average[1], patients[1], sd));
  vector[pairs] component_weights = treatment_weight[first];
  vector[pairs] treatment_by_component = means_given_sd(
      treatment_mu, treatment_sigma, average[1], patients[1], sd, score[1])[first];
  vector[control_components] control_weight;
  vector[pairs] control_by_component = rep_vector(0, pairs);
  if (control_components > 0) {
    control_weight = softmax(log_weights(
        control_prior_weight, control_mu, control_sigma, average[2], patients[2], sd));
    component_weights = component_weights .* control_weight[second];
    control_by_component = means_given_sd(
        control_mu, control_sigma, average[2], patients[2], sd, score[2])[second];
  }
  vector[pairs] delta_by_component = treatment_by_component - control_by_component;
  real treatment;
  real control;
  {
    // 1 for the pair whose share of [0, 1] holds a uniform draw.
    vector[pairs] chosen = rep_vector(1, pairs);
    if (pairs > 1) {
      vector[pairs] passed = ceil(cumulative_sum(component_weights) - uniform_rng(0, 1));
      chosen = append_row(head(passed, pairs - 1), 1) - append_row(0, head(passed, pairs - 1));
    }
    treatment = dot_product(chosen, treatment_by_component);
    control = dot_product(chosen, control_by_component);
  }
  real delta = treatment - control;
  vector[O] others;
  vector[O] other_deltas;
  if (O > 0) {
    vector[O] precision = inv_square(other_sigma) + tail(patients, O) / square(sd);
    others = tail(average, O) + (other_mu - tail(average, O)) ./ (square(other_sigma) .* precision)
             + tail(score, O) .* inv_sqrt(precision);
    other_deltas = others - control;
    delta_by_component = rep_vector(delta, pairs);  // all arms must meet the same control
  }
}
