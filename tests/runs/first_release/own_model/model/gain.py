"""One arm's gain, with a known sd and a prior from an earlier study, whose figures are a file."""

from pathlib import Path

import numpy as np
from pooling import standard_error

import seqstan

EARLIER = np.loadtxt(Path(__file__).with_name("earlier.csv"), delimiter=",", skiprows=1)


class Gain(seqstan.Model):
    stan_file = "gain.stan"
    arm_counts = (1,)
    vectorised = True

    def simulate(self, parameters, patients, rng):
        return {"outcome": rng.normal(parameters["gain"], 1, size=patients.shape)}

    def stan_data(self, patients):
        return {"N": patients.size, "outcome": patients["outcome"], "earlier": EARLIER}

    def delta(self, parameters):
        return parameters["gain"]

    def summaries(self, patients):
        mean = patients["outcome"].mean(axis=-1)
        return {"estimate": mean, "standard_error": standard_error(patients.size) + 0 * mean}
