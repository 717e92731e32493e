"""Exponential times to relapse, given to seqstan as an object."""

import numpy as np

import seqstan

UNIT = 12


class Relapse(seqstan.SurvivalModel):
    stan_file = "relapse.stan"

    def __init__(self, prior_sd):
        self.prior_sd = prior_sd

    def cumulative_hazard(self, parameters, patients, time):
        log_rate = parameters["log_rate"] + parameters["delta"] * patients.in_arm("treatment")
        return np.exp(log_rate) * time / UNIT

    def stan_data(self, patients):
        arms = [patients.in_arm("control"), patients.in_arm("treatment")]
        return {
            "events": [patients["event"][arm].sum() for arm in arms],
            "exposure": [patients["time"][arm].sum() / UNIT for arm in arms],
            "prior_sd": self.prior_sd,
        }
