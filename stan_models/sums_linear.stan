// Linear regression on sums of squares, with a known or an unknown sd.
//
// The terms are as in linear.stan. Their normal priors may be on combinations of them, such as the
// mean of each arm in each subgroup.
data {
  int<lower=2> terms;
  int<lower=0> others;
  vector<lower=0>[terms - 2 - others] scales;
  matrix[terms, terms] prior_design;
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;

  int<lower=0, upper=1> sd_unknown;
  real<lower=0> sd_guess;              // the sd itself when it is known
  vector[2 * sd_unknown] sd_prior;     // lognormal

  real<lower=0> patients;
  vector[terms] guess;
  matrix[terms, terms] design_square;  // X'X
  vector[terms] design_by_residual;    // X'r, where r = y - X * guess
  real<lower=0> residual_square;       // r'r
}
parameters {
  vector[terms] standardised;
  vector[sd_unknown] log_sd_over_guess;
}
model {
  vector[terms] shift = standardised - guess;
  real squares = residual_square + dot_product(shift, design_square * shift - 2 * design_by_residual);
  target += -0.5 * dot_self((prior_design * standardised - prior_mean) ./ prior_sd);
  if (sd_unknown) {
    real log_sigma = log(sd_guess) + log_sd_over_guess[1];
    target += normal_lpdf(log_sigma | sd_prior[1], sd_prior[2]);
    target += -patients * log_sigma - 0.5 * squares * exp(-2 * log_sigma);
  } else {
    target += -0.5 * (squares - residual_square) / square(sd_guess);
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real intercept = standardised[1];
  real difference = standardised[2];
  vector[size(scales)] coefficients = head(tail(standardised, terms - 2), size(scales)) ./ scales;
  vector[others] other_effects = tail(standardised, others);
  real sd = sd_guess;
  if (sd_unknown) {
    sd = sd_guess * exp(log_sd_over_guess[1]);
  }
  real delta = difference;
  vector[others] other_deltas = other_effects;
}
