// A yes-or-no outcome with an early reading. Each arm has its own link between the two, so an
// effect on the early reading alone is never taken for one on the outcome.
data {
  // By arm (treatment, control), early reading and outcome (no, yes, unseen).
  array[2, 3, 3] int<lower=0> patients;
}
parameters {
  vector<lower=0, upper=1>[2] early;
  vector<lower=0, upper=1>[2] after_yes;
  vector<lower=0, upper=1>[2] after_no;
}
transformed parameters {
  vector[2] response = early .* after_yes + (1 - early) .* after_no;
}
model {
  // With a uniform prior on early, each arm's prior is worth two patients.
  after_yes ~ beta(0.5, 0.5);
  after_no ~ beta(0.5, 0.5);
  for (arm in 1:2) {
    array[3] int no = patients[arm, 1];
    array[3] int yes = patients[arm, 2];
    array[3] int unseen = patients[arm, 3];
    sum(yes) ~ binomial(sum(yes) + sum(no), early[arm]);
    yes[2] ~ binomial(yes[1] + yes[2], after_yes[arm]);
    no[2] ~ binomial(no[1] + no[2], after_no[arm]);
    unseen[2] ~ binomial(unseen[1] + unseen[2], response[arm]);
  }
}
generated quantities {
  real delta = response[1] - response[2];
}
