import numpy as np
from scipy.special import expit, logit

import seqstan

SITES = 10


class Sites(seqstan.Model):
    stan_file = "sites.stan"

    def parameters(self, scenario, rng):
        return {
            "intercept": logit(scenario["control"]),
            "b": np.array([scenario["log_or"], scenario["age_effect"]]),
            "site_effect": rng.normal(0, scenario["site_sd"], SITES),
        }

    def delta(self, parameters):
        return parameters["b"][0]

    def simulate(self, parameters, patients, rng):
        site, b = rng.integers(SITES, size=patients.size), parameters["b"]
        log_odds = parameters["intercept"] + parameters["site_effect"][site]
        log_odds = log_odds + b[0] * patients.in_arm("treatment") + b[1] * patients["age"]
        return {"site": site + 1, "y": rng.random(patients.size) < expit(log_odds)}

    def stan_data(self, patients):
        X = np.column_stack([patients.in_arm("treatment"), patients["age"]])
        return {
            "N": patients.size,
            "sites": SITES,
            "Y": patients["y"],
            "X": X,
            "site": patients["site"],
        }
