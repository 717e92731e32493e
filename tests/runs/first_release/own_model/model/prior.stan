  gain ~ normal(earlier[1], earlier[2]);
