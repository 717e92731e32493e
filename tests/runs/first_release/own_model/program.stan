data { int N; vector[N] outcome; vector[2] earlier; }
parameters { real gain; }
model {
  gain ~ normal(earlier[1], earlier[2]);
  outcome ~ normal(gain, 1);
}
generated quantities { real delta = gain; }
