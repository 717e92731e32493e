// Linear regression of a normal outcome on the arm and covariates.
//
// The terms are the intercept, the treatment's effect, and a coefficient for each standardised
// covariate. The data enter through sums of squares around a guess at the terms, so the cost does
// not grow with the patients. The guesses and the axes speed up sampling, and change no result.
data {
  int<lower=2> terms;
  int<lower=0> others;  // further arms, whose effects are the last terms
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;
  vector<lower=0>[terms - 2 - others] scales;   // the covariates' sds
  vector[2] sd_prior;                  // lognormal

  int<lower=0> patients;
  vector[terms] guess;
  real<lower=0> sd_guess;
  matrix[terms, terms] axes;           // roughly a square root of the terms' posterior covariance
  matrix[terms, terms] design_square;  // X'X
  vector[terms] design_by_residual;    // X'r, where r = y - X * guess
  real<lower=0> residual_square;       // r'r
}
parameters {
  vector[terms] score;
  real log_sd_over_guess;
}
model {
  real log_sigma = log(sd_guess) + log_sd_over_guess;
  vector[terms] shift = exp(log_sd_over_guess) * (axes * score);
  real squares = residual_square + dot_product(shift, design_square * shift - 2 * design_by_residual);
  target += terms * log_sd_over_guess;  // the Jacobian of shift
  target += normal_lupdf(log_sigma | sd_prior[1], sd_prior[2]);
  target += normal_lupdf(shift | prior_mean - guess, prior_sd);
  target += -patients * log_sigma - 0.5 * squares * exp(-2 * log_sigma);
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[terms] standardised = guess + exp(log_sd_over_guess) * (axes * score);
  real intercept = standardised[1];
  real difference = standardised[2];
  vector[size(scales)] coefficients = head(tail(standardised, terms - 2), size(scales)) ./ scales;
  vector[others] other_effects = tail(standardised, others);
  real sd = sd_guess * exp(log_sd_over_guess);
  real delta = difference;
  vector[others] other_deltas = other_effects;
}
