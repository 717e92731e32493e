// Proportions in one arm from a Beta(a, b) distribution, with uniform priors on a and b.
//
// delta is a quantile of that distribution. The embedded engine has no inv_inc_beta, so seqstan
// computes delta from the draws of a and b.
data {
  int<lower=0> patients;
  real<upper=0> log_outcome;     // the sum of log(y)
  real<upper=0> log_complement;  // the sum of log(1 - y)
  vector<lower=0>[2] a_limits;
  vector<lower=0>[2] b_limits;
}
parameters {
  real<lower=a_limits[1], upper=a_limits[2]> a;
  real<lower=b_limits[1], upper=b_limits[2]> b;
}
model {
  target += (a - 1) * log_outcome + (b - 1) * log_complement - patients * lbeta(a, b);
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
}
