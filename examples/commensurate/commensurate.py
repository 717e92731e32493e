"""A binary outcome, with a commensurate prior that links the control arm to an earlier trial."""

import numpy as np
from scipy.special import expit, logit

import seqstan


class Commensurate(seqstan.Model):
    class Options(seqstan.Model.Options):
        earlier_patients: int
        earlier_responses: int

    stan_file = "commensurate.stan"
    delta_scale = "log"
    delta_label = "the odds ratio of response, treatment over control"
    drift_key = "control"  # the error rates are also found at other true control rates

    def without_borrowing(self):
        return {"model.earlier_patients": 0, "model.earlier_responses": 0}

    def parameters(self, scenario, rng):
        control, treatment = logit(scenario["control"]), logit(scenario["treatment"])
        return {"control_log_odds": control, "log_odds_ratio": treatment - control}

    def delta(self, parameters):
        return np.exp(parameters["log_odds_ratio"])

    def simulate(self, parameters, patients, rng):
        effect = parameters["log_odds_ratio"] * patients.in_arm("treatment")
        chance = expit(parameters["control_log_odds"] + effect)
        return {"response": rng.random(patients.size) < chance}

    def stan_data(self, patients):
        return {
            "N": patients.size,
            "treated": patients.in_arm("treatment"),
            "response": patients["response"],
            "earlier_patients": self.options.earlier_patients,
            "earlier_responses": self.options.earlier_responses,
        }
