// Negative binomial regression of a count on the arm and covariates, with exposure.
//
// A count with mean m has variance m + dispersion * m^2. The terms are the intercept, the
// treatment's effect, and a coefficient for each standardised covariate. The likelihood is
// neg_binomial_2_log's, regrouped: patients with the same arm, covariates and exposure share a
// row, and the costly gamma function is needed only once for each distinct count.
functions {
  #include mixed_levels.stanfunctions
}
data {
  int<lower=2> terms;
  int<lower=0> others;  // further arms, whose effects are the last terms
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;
  vector<lower=0>[terms - 2 - others] scales;  // the covariates' sds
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
  int K = intercept_components;
  real mean_count = sum(events) / fmax(sum(patients), 1);
  vector[K] centre = intercept_mu - intercept_guess;
  vector[terms] slopes_only = append_row(0, rep_vector(1, terms - 1));
}
parameters {
  vector[terms] shift;                // with a mixture, the first is the intercept's score
  real log_dispersion;
}
model {
  real shape = exp(-log_dispersion);
  log_dispersion ~ normal(dispersion_prior[1], dispersion_prior[2]);
  target += dot_product(frequency, lgamma(value + shape)) - sum(frequency) * lgamma(shape);
  if (K == 1) {
    vector[rows] log_odds = design * shift + start + log_dispersion;
    vector[rows] log_total = log(1 + exp(log_odds));  // faster than log1p_exp
    shift ~ normal(prior_mean - guess, prior_sd);
    target += dot_product(events, log_odds) - dot_product(events, log_total)
              - shape * dot_product(patients, log_total);
  } else {
    vector[rows] log_odds = design * (shift .* slopes_only) + start + log_dispersion;
    vector[rows] odds = exp(log_odds);
    real worth = inv(1 + mean_count / shape);  // of one event, beside a Poisson one
    real exposed = worth * shape * dot_product(patients, odds);
    vector[K] gains = log_gains(centre, intercept_sigma, worth * sum(events), exposed);
    vector[K] levels = levels_at(shift[1], gains, intercept_sigma, exposed);
    vector[K] joint = log_priors(levels, gains, intercept_prior_weight, centre, intercept_sigma)
                      + sum(events) * levels
                      - log(1 + exp(levels) * odds') * (events + shape * patients);
    shift[2:terms] ~ normal(prior_mean[2:terms], prior_sd[2:terms]);
    target += dot_product(events, log_odds) + log_sum_exp(joint);
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real intercept = intercept_guess + shift[1];
  vector[K] intercept_weight = intercept_prior_weight;
  if (K > 1) {
    real shape = exp(-log_dispersion);
    vector[rows] log_odds = design * (shift .* slopes_only) + start + log_dispersion;
    vector[rows] odds = exp(log_odds);
    real worth = inv(1 + mean_count / shape);  // of one event, beside a Poisson one
    real exposed = worth * shape * dot_product(patients, odds);
    vector[K] gains = log_gains(centre, intercept_sigma, worth * sum(events), exposed);
    vector[K] levels = levels_at(shift[1], gains, intercept_sigma, exposed);
    vector[K] joint = log_priors(levels, gains, intercept_prior_weight, centre, intercept_sigma)
                      + sum(events) * levels
                      - log(1 + exp(levels) * odds') * (events + shape * patients);
    intercept_weight = softmax(joint);
    intercept = intercept_guess + one_of(levels, intercept_weight, uniform_rng(0, 1));
  }
  real log_rate_ratio = shift[2];
  vector[size(scales)] coefficients = head(tail(shift, terms - 2), size(scales)) ./ scales;
  vector[others] other_effects = tail(shift, others);
  real dispersion = exp(log_dispersion);
  real delta = exp(log_rate_ratio);
  vector[others] other_deltas = exp(other_effects);
}
