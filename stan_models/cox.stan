// Cox's partial likelihood for proportional hazards, with ties and strata.
//
// The slopes are the log hazard ratio, a coefficient for each standardised covariate, and the log
// hazard ratios of any other arms. Patients come by stratum, and within it from the latest time to
// the earliest, so that every risk set is a run of rows. Positions count the rows before them,
// plus 1.
data {
  int<lower=1> slopes;
  int<lower=0> others;                         // further arms
  vector[slopes] slope_mean;
  vector<lower=0>[slopes] slope_sd;
  vector<lower=0>[slopes - 1 - others] scales; // the covariates' sds

  int<lower=1> rows;
  matrix[rows, slopes] design;
  vector[slopes] design_by_event;
  int<lower=0> events;
  array[events] int<lower=1> risk_start;
  array[events] int<lower=1> risk_end;
  array[events] int<lower=1> ties_start;       // the events at the same time end a risk set
  vector<lower=0, upper=1>[events] ties_gone;  // Efron's share of them, or 0 for Breslow's

  // For prediction alone: a baseline hazard for each stratum, constant within each interval.
  int<lower=1> kinds;                          // of patient, who are alike, in order of stratum
  matrix[kinds, slopes] kind_design;
  int<lower=1> strata;
  array[strata] int<lower=1> stratum_start;
  array[strata] int<lower=1> stratum_end;
  int<lower=1> intervals;
  vector<lower=0>[intervals] interval_starts;
  matrix<lower=0>[kinds, intervals] exposure;
  matrix<lower=0>[strata, intervals] shapes;   // the events, and those of the prior
  vector<lower=0>[intervals] prior_exposure;
}
parameters {
  vector[slopes] slope;
}
model {
  slope ~ normal(slope_mean, slope_sd);
  if (events > 0) {
    vector[rows + 1] sums = append_row(0, cumulative_sum(exp(design * slope)));
    vector[events] whole = sums[risk_end];
    target += dot_product(design_by_event, slope);
    target += -sum(log(whole - ties_gone .* (whole - sums[ties_start]) - sums[risk_start]));
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  real hazard_ratio = exp(slope[1]);
  vector[size(scales)] coefficients = head(tail(slope, slopes - 1), size(scales)) ./ scales;
  vector[others] other_effects = exp(tail(slope, others));
  real delta = hazard_ratio;
  vector[others] other_deltas = other_effects;
  vector[intervals] baseline_starts = interval_starts;
  matrix[strata, intervals] baseline_hazards;  // given the slopes, each has a gamma posterior
  {
    vector[kinds] relative = exp(kind_design * slope);
    for (k in 1:intervals) {
      vector[kinds + 1] sums = append_row(0, cumulative_sum(relative .* col(exposure, k)));
      vector[strata] exposed = sums[stratum_end] - sums[stratum_start] + prior_exposure[k];
      baseline_hazards[:, k] = to_vector(gamma_rng(col(shapes, k), 1)) ./ exposed;
    }
  }
}
