// Negative binomial regression of a count on the arm and covariates, with exposure.
//
// A count with mean m has variance m + dispersion * m^2. The terms are the intercept, the
// treatment's effect, and a coefficient for each standardised covariate. The likelihood is
// neg_binomial_2_log's, regrouped: patients with the same arm, covariates and exposure share a
// row, and the costly gamma function is needed only once for each distinct count.
data {
  int<lower=2> terms;
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;
  vector<lower=0>[terms - 2] scales;  // the covariates' sds
  vector[2] dispersion_prior;         // lognormal
  real intercept_guess;               // where sampling starts; it changes no result

  int<lower=1> intercept_components;  // a mixture of normals, in place of the first of those priors
  vector<lower=0>[intercept_components] intercept_prior_weight;
  vector[intercept_components] intercept_mu;
  vector<lower=0>[intercept_components] intercept_sigma;

  int<lower=1> rows;
  matrix[rows, terms] design;
  vector[rows] log_exposure;
  vector<lower=0>[rows] patients;
  vector<lower=0>[rows] events;

  int<lower=1> distinct;
  vector<lower=0>[distinct] value;
  vector<lower=0>[distinct] frequency;
}
transformed data {
  vector[terms] guess = append_row(intercept_guess, rep_vector(0, terms - 1));
  vector[rows] start = log_exposure + intercept_guess;
  vector[intercept_components] log_height = log(intercept_prior_weight ./ intercept_sigma);
  vector[intercept_components] centre = intercept_mu - intercept_guess;
}
parameters {
  vector[terms] shift;
  real log_dispersion;
}
model {
  real shape = exp(-log_dispersion);
  vector[rows] log_odds = design * shift + start + log_dispersion;
  vector[rows] log_total = log(1 + exp(log_odds));  // faster than log1p_exp
  if (intercept_components == 1) {
    shift ~ normal(prior_mean - guess, prior_sd);
  } else {
    target += log_sum_exp(log_height - 0.5 * square((shift[1] - centre) ./ intercept_sigma));
    shift[2:terms] ~ normal(prior_mean[2:terms], prior_sd[2:terms]);
  }
  log_dispersion ~ normal(dispersion_prior[1], dispersion_prior[2]);
  target += dot_product(frequency, lgamma(value + shape)) - sum(frequency) * lgamma(shape);
  target += dot_product(events, log_odds) - dot_product(events, log_total)
            - shape * dot_product(patients, log_total);
}
generated quantities {
  int one_mode = intercept_components == 1;
  vector[intercept_components] intercept_weight = softmax(
      log_height - 0.5 * square((shift[1] - centre) ./ intercept_sigma));
  real intercept = intercept_guess + shift[1];
  real log_rate_ratio = shift[2];
  vector[terms - 2] coefficients = tail(shift, terms - 2) ./ scales;
  real dispersion = exp(log_dispersion);
  real delta = exp(log_rate_ratio);
}
