// One district: the walk centred or not, and two Runge-Kutta steps a day, which match the error allowed to epijax.
functions {
  vector slope(vector y, real beta) {
    real infection = beta * y[1] * y[3];
    real onset = y[2] / 3;
    return [-infection, infection - onset, onset - y[3] / 4]';
  }
}
data {
  int days;
  int weeks;
  int reports;
  int day_of[reports];
  int cases[reports];
  int centred;
}
parameters {
  vector[weeks] walk;
  real<lower=0> scale;
  real log_seed;
  real<lower=0> v;
}
transformed parameters {
  vector[weeks] log_beta = walk;
  if (!centred) log_beta[2:weeks] = walk[1] + scale * cumulative_sum(walk[2:weeks]);
}
model {
  real seed = exp(log_seed);
  vector[3] y = [1e7 - 2 * seed, seed, seed]';
  vector[weeks] beta = exp(log_beta) / 1e7;
  vector[days] expected;
  for (day in 1:days) {
    real b = beta[(day - 1) / 7 + 1];
    real before = y[1] + y[2];
    for (half in 1:2) {
      vector[3] k1 = slope(y, b);
      vector[3] k2 = slope(y + 0.25 * k1, b);
      vector[3] k3 = slope(y + 0.25 * k2, b);
      vector[3] k4 = slope(y + 0.5 * k3, b);
      y += (k1 + 2 * (k2 + k3) + k4) / 12;
    }
    expected[day] = fmax(before - y[1] - y[2], 1e-9);
  }
  walk[1] ~ normal(log(0.35), 0.5);
  if (centred) walk[2:weeks] ~ normal(walk[1:(weeks - 1)], scale);
  else walk[2:weeks] ~ std_normal();
  scale ~ normal(0, 0.3);
  log_seed ~ normal(log(20), 2);
  v ~ normal(0, 0.5);
  cases ~ neg_binomial_2(expected[day_of], inv_square(v));
}
