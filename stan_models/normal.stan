// Normal outcomes in one or two arms with a common sd, and a normal mixture prior on each mean.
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

  // The mean that lies `score` sds from the centre of the component whose share of [0, 1] holds u.
  real mean_given_sd(vector weight, vector mu, vector sigma, real average, real n, real sd,
                     real score, real u) {
    vector[size(mu)] precision = inv_square(sigma) + n / square(sd);
    vector[size(mu)] means = average + (mu - average) ./ (square(sigma) .* precision)
                             + score * inv_sqrt(precision);
    real chosen = means[1];
    real passed = 0;
    for (k in 2:size(mu)) {
      passed += weight[k - 1];
      chosen = u > passed ? means[k] : chosen;
    }
    return chosen;
  }
}
data {
  int<lower=1, upper=2> arms;
  vector<lower=0>[arms] patients;     // treatment, then control
  vector[arms] average;
  real<lower=0> squares;              // summed squared deviations from the arms' averages

  int<lower=0, upper=1> sd_unknown;
  real<lower=0> sd_guess;             // the sd itself when it is known
  vector[2 * sd_unknown] sd_prior;    // lognormal

  int<lower=1> treatment_components;
  vector<lower=0>[treatment_components] treatment_prior_weight;
  vector[treatment_components] treatment_mu;
  vector<lower=0>[treatment_components] treatment_sigma;

  int<lower=0> control_components;    // 0 with one arm
  vector<lower=0>[control_components] control_prior_weight;
  vector[control_components] control_mu;
  vector<lower=0>[control_components] control_sigma;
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
    if (arms == 2) {
      target += log_sum_exp(log_weights(
          control_prior_weight, control_mu, control_sigma, average[2], patients[2], sigma));
    }
  }
}
generated quantities {
  real sd = sd_guess;
  if (sd_unknown) {
    sd = sd_guess * exp(log_sd_over_guess[1]);
  }
  vector[treatment_components] treatment_weight = softmax(log_weights(
      treatment_prior_weight, treatment_mu, treatment_sigma, average[1], patients[1], sd));
  real treatment = mean_given_sd(treatment_weight, treatment_mu, treatment_sigma,
                                 average[1], patients[1], sd, score[1], uniform_rng(0, 1));
  vector[control_components] control_weight;
  real control = 0;
  if (arms == 2) {
    control_weight = softmax(log_weights(
        control_prior_weight, control_mu, control_sigma, average[2], patients[2], sd));
    control = mean_given_sd(control_weight, control_mu, control_sigma,
                            average[2], patients[2], sd, score[2], uniform_rng(0, 1));
  }
  real delta = treatment - control;
}
