// Earlier studies' control arms, each with its own level around a common mean:
//   level ~ normal(mean_level, between_sd), as log odds, a mean or a log rate.
//
// Neither the centred nor the non-centred form samples well for both small and large studies. So
// each parameter is a score in its conditional posterior under a normal approximation to the
// likelihood. The approximation only places the sampler, and changes no result.
functions {
  real between_lpdf(real x, int family, vector given) {
    if (family == 1) return normal_lpdf(x | given[1], given[2]);
    if (family == 2) return student_t_lpdf(x | given[1], given[2], given[3]);
    if (family == 3) return lognormal_lpdf(x | given[1], given[2]);
    if (family == 4) return gamma_lpdf(x | given[1], given[2]);
    if (family == 5) return exponential_lpdf(x | given[1]);
    return 0 * x;  // uniform
  }
}
data {
  int<lower=1> studies;
  int<lower=1, upper=4> likelihood;    // normal, binomial, Poisson, negative binomial
  vector[studies] estimate;            // of each level
  vector<lower=0>[studies] precision;
  vector<lower=0>[studies] count;      // responses or events
  vector<lower=0>[studies] extent;     // patients or exposure
  vector<lower=0>[studies] shape;      // of a negative binomial total

  vector[2] mean_prior;                // normal
  int<lower=1, upper=6> between_family;
  vector[3] between_prior;
  real<lower=0> between_unit;          // the prior's median
  vector<lower=0>[2] between_range;    // in that unit
}
parameters {
  real<lower=between_range[1], upper=between_range[2]> between_in_units;
  real mean_score;
  vector[studies] score;
}
transformed parameters {
  real between_sd = between_unit * between_in_units;
  real mean_level;
  vector[studies] level;
  real log_prior;
  {
    vector[studies] spread = 1 + precision * square(between_sd);
    vector[studies] weight = precision ./ spread;
    real total = sum(weight) + inv_square(mean_prior[2]);
    mean_level = (dot_product(weight, estimate) + mean_prior[1] * inv_square(mean_prior[2])) / total
                 + mean_score * inv_sqrt(total);
    vector[studies] deviation = between_sd * weight .* (estimate - mean_level)
                                + score .* inv_sqrt(spread);
    level = mean_level + between_sd * deviation;
    // With the Jacobians of both scores.
    log_prior = -0.5 * (square((mean_level - mean_prior[1]) / mean_prior[2]) + log(total)
                        + dot_self(deviation) + sum(log(spread)));
  }
}
model {
  target += log_prior + between_lpdf(between_sd | between_family, between_prior);
  if (likelihood == 1) {
    target += -0.5 * dot_product(precision, square(level - estimate));
  } else if (likelihood == 2) {
    target += dot_product(count, level) - dot_product(extent, log1p_exp(level));
  } else if (likelihood == 3) {
    target += dot_product(count, level) - dot_product(extent, exp(level));
  } else {
    target += dot_product(count, level)
              - dot_product(count + shape, log1p_exp(level + log(extent ./ shape)));
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real new_level = mean_level + between_sd * normal_rng(0, 1);
}
