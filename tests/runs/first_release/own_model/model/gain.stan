data { int N; vector[N] outcome; vector[2] earlier; }
parameters { real gain; }
model {
#include prior.stan
  outcome ~ normal(gain, 1);
}
generated quantities { real delta = gain; }
