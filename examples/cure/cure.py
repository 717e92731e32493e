"""Time to relapse, where some patients are cured. delta is the odds ratio of cure."""

import numpy as np
from scipy.special import expit, logit

import seqstan


class Cure(seqstan.SurvivalModel):
    stan_file = "cure.stan"
    delta_scale = "log"
    delta_label = "the odds ratio of cure, treatment over control"

    def parameters(self, scenario, rng):
        control, treatment = logit(scenario["control_cured"]), logit(scenario["treatment_cured"])
        return {
            "control_log_odds": control,
            "log_odds_ratio": treatment - control,
            "rate": np.log(2) / scenario["median_relapse"],
        }

    def delta(self, parameters):
        return np.exp(parameters["log_odds_ratio"])

    def cumulative_hazard(self, parameters, patients, time):
        effect = parameters["log_odds_ratio"] * patients.in_arm("treatment")
        cured = expit(parameters["control_log_odds"] + effect)
        return -np.log(cured + (1 - cured) * np.exp(-parameters["rate"] * time))

    def stan_data(self, patients):
        return {
            "N": patients.size,
            "treated": patients.in_arm("treatment"),
            "time": patients["time"],
            "event": patients["event"],
        }
