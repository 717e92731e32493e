// A normal mean with a known posterior, and ways to go wrong on request.
data {
  int<lower=0> N;
  vector[N] y;
  array[N] int<lower=0, upper=1> used;
  int fault;
  matrix[N, 2] unused;
}
transformed data {
  if (fault == 1) {
    reject("this design is unsupported");
  } else if (fault == 4) {
    print("N is ", N);
  }
}
parameters {
  real mu;
  vector[2] pair;
}
model {
  if (fault == 2 && mu < 1e9) {
    reject("no point will do");
  }
  mu ~ std_normal();
  pair ~ normal([10, 20]', 1);
  for (i in 1:N) {
    target += used[i] * normal_lpdf(y[i] | mu, 1);
  }
}
generated quantities {
  matrix[2, 3] grid = [[1, 2, 3], [4, 5, 6]] + mu;
  real noise = normal_rng(0, fault == 3 ? pair[1] - 8 : 1);
  real delta = 2 * mu;
}
