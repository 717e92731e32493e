// A regression's terms, some contrasts of which are normal around 0 with one unknown sd.
//
// seqstan merges these blocks into a model's program, in place of the declaration of its terms.
// The data say roughly what the terms' posterior would be without that prior: `centre` plus `axes`
// times standard normals. Only the first `shrunk` axes move the contrasts, and the sampler moves
// each one's score given the sd, so that there is no funnel whether the data or the prior prevail.
// A poor guess would slow the sampler and change no result.
data {
  int<lower=1> axis_count;
  int<lower=0, upper=axis_count> shrunk;
  vector[axis_count] centre;
  matrix[axis_count, axis_count] axes;
  vector[shrunk] contrast_score;                // the centre's place on each of those axes
  vector<lower=0>[shrunk] contrast_variance;    // the square of one unit along it
  vector[4] spread_prior;      // the log density of log sd is these times log sd, sd, sd² and 1/sd²
  real<lower=0> counted_twice; // the precision that the model's own prior gives the contrasts
}
parameters {
  vector[axis_count] axis_score;
  vector[shrunk > 0] log_spread;
}
transformed parameters {
  vector[axis_count] shrunk_terms;
  if (shrunk > 0) {
    vector[shrunk] kept = inv(1 + contrast_variance * exp(-2 * log_spread[1]));
    vector[shrunk] moved = (kept - 1) .* contrast_score + sqrt(kept) .* head(axis_score, shrunk);
    shrunk_terms = centre + axes * append_row(moved, tail(axis_score, axis_count - shrunk));
  } else {
    shrunk_terms = centre + axes * axis_score;
  }
}
model {
  if (shrunk > 0) {
    real spread_sd = exp(log_spread[1]);
    vector[shrunk] both = square(spread_sd) + contrast_variance;
    vector[shrunk] per_sd = spread_sd * contrast_score ./ both + head(axis_score, shrunk) ./ sqrt(both);
    target += -0.5 * (1 - counted_twice * square(spread_sd))
              * dot_product(contrast_variance, square(per_sd)) - 0.5 * sum(log(both));
    target += spread_prior[1] * log_spread[1] + spread_prior[2] * spread_sd
              + spread_prior[3] * square(spread_sd) + spread_prior[4] / square(spread_sd);
  }
}
generated quantities {
  vector[shrunk > 0] spread = exp(log_spread);
}
