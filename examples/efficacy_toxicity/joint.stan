data {
  // Patients with both, with a response only, with a toxicity only, and with neither.
  array[4] int<lower=0> patients;
}
parameters {
  simplex[4] chance;
}
model {
  chance ~ dirichlet(rep_vector(0.5, 4));
  patients ~ multinomial(chance);
}
generated quantities {
  real delta = chance[1] + chance[2];
  real toxicity = chance[1] + chance[3];
}
