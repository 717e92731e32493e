// Binary or normal outcomes whose log odds, or means, follow a curve over the doses: Emax, sigmoid
// Emax, or a random walk. The control's prior may be a mixture.
//
// Given its shape (the ED50 and any Hill exponent, or the sd of the walk's steps), a curve is linear
// in its coefficients: the control's level, and then Emax or each step. The sampler moves scores,
// which are those coefficients in the units of a normal approximation given the shape and the
// prior's component. That leaves no funnel, ridge or second mode. Each draw then takes a component.
data {
  int<lower=2> doses;
  int<lower=0, upper=1> binary;
  int<lower=1, upper=3> curve;             // Emax, sigmoid, random walk
  int<lower=1, upper=3> contrast;          // of rates: difference, ratio, odds ratio
  vector[doses] log_dose;
  vector<lower=0>[doses + 1] patients;     // the control first
  vector[doses + 1] outcome;               // the responses, or the average
  real<lower=0> squares;                   // summed squared deviations from the averages

  int<lower=0, upper=1> sd_unknown;
  real<lower=0> sd_guess;                  // the sd itself when it is known, and 1 for rates
  vector[2 * sd_unknown] sd_prior;         // lognormal

  int<lower=0, upper=1> standardised;      // whether Emax or the steps have their prior in sds
  real emax_mu;
  real<lower=0> emax_sigma;
  vector[1 + (curve == 2)] shape_mu;       // lognormal, or for the steps' sd normal and cut at 0
  vector<lower=0>[1 + (curve == 2)] shape_sigma;

  // A component of the control's prior is a beta on the rate, or a normal on the level.
  int<lower=1> components;
  vector[components] control_log_height;   // its weight, over its normalising constant
  vector<lower=0>[components] control_a;
  vector<lower=0>[components] control_b;
  vector[components] control_mu;
  vector<lower=0>[components] control_precision;

  // A normal approximation to each arm's likelihood, by component. It only places the scores.
  matrix<lower=0>[doses + 1, components] information;
  matrix[doses + 1, components] pull;      // the information times the level at its peak
}
transformed data {
  int C = components;
  int walks = curve == 3;
  int P = walks ? doses + 1 : 2;
  matrix[doses + 1, doses + 1] steps = rep_matrix(0, doses + 1, doses + 1);
  for (i in 1:(doses + 1)) {
    steps[i, 1] = 1;
  }
  for (i in 1:doses) {
    for (j in 1:doses) {
      steps[i + 1, j + 1] = log_dose[j] <= log_dose[i];
    }
  }
}
parameters {
  vector[1 + (curve == 2)] shape_score;
  vector[P] score;
  vector[sd_unknown] log_sd_over_guess;
}
transformed parameters {
  real sd = sd_guess * exp(sum(log_sd_over_guess));
  // Small steps hold much of a tail probability. This bend gives their score a normal's light tail.
  real low = log1p_exp(-shape_score[1]);
  real bent = 1.5 * shape_score[1] + 1 - 0.5 * square(low);
  vector[1 + (curve == 2)] shape;
  matrix[P, C] coefficients;
  matrix[doses, C] effects;
  vector[C] log_joint;                     // of the scores, the data and a component
  {
    real unit = standardised ? sd : 1;
    real mu = emax_mu * unit;
    real sigma = emax_sigma * unit;
    matrix[doses + 1, P] design;
    if (walks) {
      shape = shape_sigma / 2 * log1p_exp(bent);
      sigma = shape[1] * unit;
      design = steps;
    } else {
      shape = exp(shape_mu + shape_sigma .* shape_score);
      design = append_col(steps[, 1], append_row(0, inv_logit(
          (curve == 2 ? shape[curve] : 1) * (log_dose - log(shape[1])))));
    }
    for (c in 1:C) {
      vector[P] precision = append_row(control_precision[c], rep_vector(inv_square(sigma), P - 1));
      vector[P] centre = append_row(control_mu[c], rep_vector(mu, P - 1));
      matrix[P, P] root = cholesky_decompose(
          crossprod(diag_pre_multiply(sqrt(information[, c]) / sd, design)) + diag_matrix(precision));
      vector[P] whitened = mdivide_left_tri_low(
          root, design' * pull[, c] / square(sd) + precision .* centre);
      vector[P] own = mdivide_right_tri_low((whitened + score)', root)';
      vector[doses] effect = block(design, 2, 2, doses, P - 1) * tail(own, P - 1);
      vector[doses + 1] level = own[1] + append_row(0, effect);
      real fit;
      if (binary) {
        fit = dot_product(outcome, level) - dot_product(patients, log1p_exp(level))
              + control_a[c] * own[1] - (control_a[c] + control_b[c]) * log1p_exp(own[1]);
      } else {
        fit = -0.5 * dot_product(patients, square(outcome - level)) / square(sd);
      }
      coefficients[, c] = own;
      effects[, c] = effect;
      log_joint[c] = control_log_height[c] + fit - sum(log(diagonal(root))) - (P - 1) * log(sigma)
                     - 0.5 * dot_product(precision, square(own - centre));
    }
  }
}
model {
  target += log_sum_exp(log_joint);
  if (walks) {
    target += normal_lpdf(shape | shape_mu, shape_sigma) + log_inv_logit(bent)
              + log(1.5 + low * inv_logit(-shape_score[1]));
  } else {
    shape_score ~ std_normal();
  }
  if (sd_unknown) {
    target += normal_lpdf(log(sd) | sd_prior[1], sd_prior[2]);
    target += -sum(patients) * log(sd) - 0.5 * squares / square(sd);
  }
}
generated quantities {
  int one_mode = 1;  // so seqstan does not search for others
  int held_on_lines = 1 + (curve == 2);  // given the shape, the density is nearly normal
  vector[C] component_weights = softmax(log_joint);
  vector[C] control_weight = component_weights;
  vector[C] intercept_weight = component_weights;
  vector[C] control_by_component = coefficients[1]';
  matrix[doses, C] response_by_component = effects + rep_matrix(coefficients[1], doses);
  matrix[doses, C] delta_by_component = effects;
  if (binary) {
    control_by_component = inv_logit(control_by_component);
    // These forms keep the sign of an effect that is too small to show in a rate.
    matrix[doses, C] gain = expm1(fmin(effects, 700)) .* inv_logit(-response_by_component);
    response_by_component = inv_logit(response_by_component);
    if (contrast == 1) {
      delta_by_component = diag_post_multiply(gain, control_by_component);
    } else if (contrast == 2) {
      delta_by_component = 1 + gain;
    } else {
      delta_by_component = exp(fmin(effects, 700));
    }
  }
  real control;
  real intercept;                          // the control's level
  vector[doses] response;
  vector[doses] delta;
  vector[1 - walks] emax;
  vector[1 - walks] ed50 = head(shape, 1 - walks);
  vector[curve == 2] hill = tail(shape, curve == 2);
  vector[walks] step_sd = head(shape, walks) * (standardised ? sd : 1);
  {
    // 1 for the component whose share of [0, 1] holds a uniform draw.
    vector[C] chosen = rep_vector(1, C);
    if (C > 1) {
      vector[C] passed = ceil(cumulative_sum(component_weights) - uniform_rng(0, 1));
      chosen = append_row(head(passed, C - 1), 1) - append_row(0, head(passed, C - 1));
    }
    control = dot_product(chosen, control_by_component);
    intercept = coefficients[1] * chosen;
    response = response_by_component * chosen;
    delta = delta_by_component * chosen;
    emax = rep_vector(coefficients[2] * chosen, 1 - walks);
  }
}
