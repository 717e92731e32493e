"""A two-by-two factorial trial. delta has each drug's log odds ratio of a bad outcome."""

import numpy as np
from scipy.special import expit, logit

import seqstan

GETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])  # aspirin and the statin, in the spec's arms


class Factorial(seqstan.Model):
    stan_file = "factorial.stan"
    vectorised = grouped = True  # many trials at once, with a row of sums for each arm
    delta_label = "the log odds ratio"
    outcomes = {"outcome": "binary"}

    def parameters(self, scenario, rng):
        odds_ratios = np.hstack([scenario["aspirin"], scenario["statin"]])
        return {"baseline": logit(scenario["risk"]), "delta": np.log(odds_ratios)}

    def simulate(self, parameters, patients, rng):
        by_arm = expit(parameters["baseline"] + parameters["delta"] @ GETS.T)
        risk = np.take_along_axis(by_arm, patients["arm"], axis=1)
        return {"outcome": rng.binomial(patients["count"], risk)}

    def stan_data(self, patients):
        return {
            "arms": patients.size,
            "patients": patients["count"],
            "events": patients["outcome"],
            "gets": GETS[patients["arm"]],
        }
