// A logistic regression on two factors, each of which a patient gets or does not.
data {
  int<lower=1> arms;
  array[arms] int<lower=0> patients;
  array[arms] int<lower=0> events;
  matrix[arms, 2] gets;        // 1 where an arm has that factor
}
parameters {
  real baseline;
  vector[2] delta;             // each factor's log odds ratio
}
model {
  baseline ~ normal(0, 2.5);
  delta ~ normal(0, 1);
  events ~ binomial_logit(patients, baseline + gets * delta);
}
