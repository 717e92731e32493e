"""Three measurements of each patient, who has an intercept of their own."""

import numpy as np

import seqstan

VISITS = ["y1", "y2", "y3"]


class Intercepts(seqstan.Model):
    stan_file = "intercepts.stan"

    def simulate(self, parameters, patients, rng):
        mean = parameters["control"] + parameters["effect"] * patients.in_arm("treatment")
        level = rng.normal(mean, parameters["between_sd"])
        return {visit: rng.normal(level, parameters["within_sd"]) for visit in VISITS}

    def stan_data(self, patients):
        return {
            "N": patients.size,
            "visits": len(VISITS),
            "treated": patients.in_arm("treatment"),
            "y": np.column_stack([patients[visit] for visit in VISITS]),
        }

    def delta(self, parameters):
        return parameters["effect"]
