// Counts of episodes. Some patients are at no risk, and the others' counts are Poisson.
data {
  int<lower=0> N;
  vector[N] treated;
  array[N] int<lower=0> episodes;
}
parameters {
  real<lower=0, upper=1> not_at_risk;
  real log_rate;
  real log_rate_ratio;
}
model {
  not_at_risk ~ beta(2, 2);
  log_rate ~ normal(1, 1);
  log_rate_ratio ~ normal(0, 1);
  for (i in 1:N) {
    real count = poisson_log_lpmf(episodes[i] | log_rate + log_rate_ratio * treated[i]);
    if (episodes[i] == 0) {
      target += log_sum_exp(log(not_at_risk), log1m(not_at_risk) + count);
    } else {
      target += log1m(not_at_risk) + count;
    }
  }
}
generated quantities {
  real delta = exp(log_rate_ratio);
}
