"""A regression with heavy tails, whose Stan program is in the form that brms writes."""

import numpy as np

import seqstan


def design_matrix(patients):
    """What R's model.matrix(~ treated + baseline) gives."""
    ones = np.ones(patients.size)
    return np.column_stack([ones, patients.in_arm("treatment"), patients["baseline"]])


class Robust(seqstan.Model):
    stan_file = "robust.stan"
    delta_label = "the difference in mean change, treatment less control"

    def stan_data(self, patients):
        return {
            "N": patients.size,
            "Y": patients["change"],
            "K": 3,
            "X": design_matrix(patients),
            "Kc": 2,
            "prior_only": 0,
        }

    def simulate(self, parameters, patients, rng):
        mean = design_matrix(patients) @ np.append(parameters["b_Intercept"], parameters["b"])
        noise = rng.standard_t(parameters["nu"], size=patients.size)
        return {"change": mean + parameters["sigma"] * noise}

    def delta(self, parameters):
        return parameters["b"][0]
