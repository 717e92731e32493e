// Normal outcomes at several visits, with an unstructured covariance that all arms share.
//
// Every visit has its own terms: the intercept, the treatment's effect, a coefficient for each
// standardised covariate, and the effects of any other arms. Patients who were seen at the same
// visits enter through one matrix of sums of squares, so the cost does not grow with their number.
// The guesses and the axes speed up sampling, and change no result.
data {
  int<lower=1> visits;
  int<lower=2> terms;
  int<lower=0> others;
  matrix[terms, visits] prior_mean;
  matrix<lower=0>[terms, visits] prior_sd;
  vector<lower=0>[terms - 2 - others] scales;  // the covariates' sds
  vector[2] sd_prior;                  // lognormal; every correlation matrix is equally likely

  matrix[terms, visits] guess;
  matrix[visits, visits] root_guess;   // a Cholesky factor of the covariance
  matrix[terms * visits, terms * visits] axes;

  // For each pattern of seen visits, a square root of [X, r]'[X, r], where r = y - X * guess.
  // Patterns with no gap lie side by side, and each column `counts` for the visits that it has.
  vector<lower=0>[visits] unbroken_patients;
  int<lower=0> columns;
  matrix[terms, columns] unbroken_design;
  matrix[visits, columns] unbroken_residuals;
  matrix[visits, columns] counts;

  int<lower=0> patterns;               // with a gap
  vector<lower=0>[patterns] patients;
  array[patterns] vector[visits] seen;
  array[patterns] matrix[terms, terms + visits] design_root;
  array[patterns] matrix[visits, terms + visits] residual_root;
}
transformed data {
  int pairs = (visits * (visits - 1)) %/% 2;
  vector[visits] ones = rep_vector(1, visits);
  vector[terms * visits] shift_mean = to_vector((prior_mean - guess)');
  vector[terms * visits] shift_sd = to_vector(prior_sd');
  // Lays the entries of a vector below a matrix's diagonal.
  matrix[visits * visits, pairs] placing = rep_matrix(0, visits * visits, pairs);
  // The Jacobians of the covariance's factor, of its log diagonal and of the shift, and the
  // determinants of the patterns with no gap.
  vector[visits] powers;
  array[patterns] matrix[visits, visits] both_seen;
  array[patterns] matrix[visits, visits] filler;
  for (column in 1:visits) {
    powers[column] = visits - column + 2 + terms - unbroken_patients[column];
    for (row in (column + 1):visits) {
      placing[(column - 1) * visits + row, ((row - 1) * (row - 2)) %/% 2 + column] = 1;
    }
  }
  for (k in 1:patterns) {
    both_seen[k] = seen[k] * seen[k]';
    filler[k] = diag_matrix(1 - seen[k]);
  }
}
parameters {
  vector[terms * visits] score;
  vector[visits] log_stretch;
  vector[pairs] shear;
}
model {
  matrix[visits, visits] root = root_guess * (
      diag_matrix(exp(log_stretch)) + to_matrix(placing * shear, visits, visits));
  matrix[visits, terms] white_shift = to_matrix(axes * score, visits, terms);
  matrix[visits, terms] shift = root * white_shift;
  vector[visits] log_sd = 0.5 * log(square(root) * ones);
  target += dot_product(powers, log_stretch) - (visits + 1) * sum(log_sd);
  target += normal_lupdf(log_sd | sd_prior[1], sd_prior[2]);
  target += normal_lupdf(to_vector(shift) | shift_mean, shift_sd);
  if (columns > 0) {
    // A triangular factor regresses each visit on the earlier ones only.
    target += -0.5 * dot_self(to_vector(counts .* (
        mdivide_left_tri_low(root, unbroken_residuals) - white_shift * unbroken_design)));
  }
  for (k in 1:patterns) {
    // Unseen visits become independent standard normals whose residuals are 0.
    matrix[visits, visits] factor = cholesky_decompose((root * root') .* both_seen[k] + filler[k]);
    matrix[visits, terms + visits] residuals = residual_root[k]
        - diag_pre_multiply(seen[k], shift * design_root[k]);
    target += -patients[k] * sum(log(diagonal(factor)))
              - 0.5 * dot_self(to_vector(mdivide_left_tri_low(factor, residuals)));
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  vector[visits] intercept;
  vector[visits] difference;
  matrix[terms - 2 - others, visits] coefficients;
  matrix[others, visits] other_effects;
  vector[others] other_deltas;
  vector[visits] sd;
  matrix[visits, visits] correlation;
  {
    matrix[visits, visits] root = root_guess * (
        diag_matrix(exp(log_stretch)) + to_matrix(placing * shear, visits, visits));
    matrix[visits, visits] covariance = root * root';
    matrix[terms, visits] standardised = guess + (root * to_matrix(axes * score, visits, terms))';
    intercept = standardised[1]';
    difference = standardised[2]';
    for (i in 3:(terms - others)) {
      coefficients[i - 2] = standardised[i] / scales[i - 2];
    }
    for (k in 1:others) {
      other_effects[k] = standardised[terms - others + k];
      other_deltas[k] = standardised[terms - others + k, visits];
    }
    sd = sqrt(diagonal(covariance));
    correlation = covariance ./ (sd * sd');
  }
  real delta = difference[visits];
}
