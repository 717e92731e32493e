"""A model to edit: normal outcomes in two arms. After each change, run `seqstan check`."""

import numpy as np

import seqstan


class Custom(seqstan.Model):
    stan_file = "custom.stan"  # relative to this file

    def simulate(self, parameters, patients, rng):
        """One trial's outcomes. `parameters` are a scenario's keys, or a draw from Stan."""
        mean = parameters["control"] + parameters["effect"] * patients.in_arm("treatment")
        return {"outcome": rng.normal(mean, parameters["sigma"], size=patients.size)}

    def stan_data(self, patients):
        """The data block of the Stan program, for one trial."""
        return {
            "N": patients.size,
            "treated": patients.in_arm("treatment"),
            "outcome": patients["outcome"],
        }

    def delta(self, parameters):
        """The true value of what the Stan program calls delta."""
        return parameters["effect"]

    def summaries(self, patients):
        """Optional, for speed: a few numbers that determine the posterior, or nearly.

        Delete this method when you change the likelihood. The columns' means then take its place.
        """
        outcome, treated = patients["outcome"], patients.in_arm("treatment")
        arms = outcome[treated], outcome[~treated]
        sizes = np.array([max(arm.size, 1) for arm in arms])
        means = np.array([arm.sum() for arm in arms]) / sizes
        residuals = outcome - np.where(treated, *means)
        variance = (residuals @ residuals + 1e-6) / max(patients.size - 2, 1)
        return {
            "estimate": means[0] - means[1],
            "standard_error": np.sqrt(variance * (1 / sizes).sum()),
        }
