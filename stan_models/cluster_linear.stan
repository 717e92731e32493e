// Linear regression with a normal intercept for each cluster, which is integrated out.
//
// The terms are the intercept, the treatment's effect, and a coefficient for each standardised
// covariate. The data enter as each cluster's means, and as sums of squares within clusters, all
// around a guess at the terms. The guesses and the axes speed up sampling, and change no result.
data {
  int<lower=2> terms;
  int<lower=0> others;  // further arms, whose effects are the last terms
  vector[terms] prior_mean;
  vector<lower=0>[terms] prior_sd;
  vector<lower=0>[terms - 2 - others] scales;  // the covariates' sds
  vector[2] sd_prior;                  // lognormal
  vector[2] cluster_sd_prior;          // normal, cut at 0
  int<lower=0, upper=1> reference;     // 1 if that only weighs a prior that is flat in the inflation

  int<lower=1> clusters;
  vector<lower=0>[clusters] sizes;
  matrix[clusters, terms] cluster_design;
  vector[clusters] cluster_residual;
  matrix[terms, terms] design_square;  // X'X, within clusters
  vector[terms] design_by_residual;    // X'r, where r = y - X * guess
  real<lower=0> residual_square;       // r'r

  vector[terms] guess;
  matrix[terms, terms] axes;           // roughly a square root of the terms' posterior covariance
  real<lower=0> sd_guess;
  real<lower=0> inflation_guess;
  real<lower=0> inflation_error;
}
transformed data {
  real patients = sum(sizes);
  real typical_size = fmax(patients / clusters, 1);
  real softness = inflation_error / 2;
}
parameters {
  vector[terms] score;
  real log_sd_over_guess;
  real excess;
}
transformed parameters {
  // The log of how many times the clusters' effects inflate the variance of a typical one's mean.
  // It is nearly normal, and softplus keeps it positive.
  real inflation = softness * log1p_exp(inflation_guess / softness + 2 * excess);
  real sd = sd_guess * exp(log_sd_over_guess);
  real cluster_sd = sd * sqrt(expm1(inflation) / typical_size);
}
model {
  vector[terms] shift = axes * score;
  real squares = residual_square + dot_product(shift, design_square * shift - 2 * design_by_residual);
  vector[clusters] widening = 1 + sizes * square(cluster_sd / sd);
  vector[clusters] residual = cluster_residual - cluster_design * shift;
  target += -log1p_exp(-inflation_guess / softness - 2 * excess);  // the Jacobian of the inflation
  if (reference == 0) {
    target += log(sd) + inflation - 0.5 * log(expm1(inflation));   // and that of cluster_sd
  }
  target += -0.5 * square((cluster_sd - cluster_sd_prior[1]) / cluster_sd_prior[2]);
  target += -0.5 * square((log(sd) - sd_prior[1]) / sd_prior[2]);
  target += normal_lupdf(shift | prior_mean - guess, prior_sd);
  target += -patients * log(sd) - 0.5 * sum(log(widening))
            - 0.5 * (squares + dot_product(sizes ./ widening, square(residual))) / square(sd);
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[terms] standardised = guess + axes * score;
  real intercept = standardised[1];
  real difference = standardised[2];
  vector[size(scales)] coefficients = head(tail(standardised, terms - 2), size(scales)) ./ scales;
  vector[others] other_effects = tail(standardised, others);
  real delta = difference;
  vector[others] other_deltas = other_effects;
  vector[clusters] cluster_effects;
  {
    vector[clusters] variance = square(cluster_sd) ./ (1 + sizes * square(cluster_sd / sd));
    vector[clusters] residual = cluster_residual - cluster_design * (axes * score);
    cluster_effects = variance .* sizes .* residual / square(sd)
                      + sqrt(variance) .* to_vector(normal_rng(rep_vector(0, clusters), 1));
  }
}
