"""Zero-inflated Poisson counts. delta is the ratio of rates among the patients at risk."""

import numpy as np

import seqstan


class ZeroInflated(seqstan.Model):
    stan_file = "zero_inflated.stan"
    delta_scale = "log"

    def parameters(self, scenario, rng):
        return {
            "not_at_risk": scenario["not_at_risk"],
            "log_rate": np.log(scenario["rate"]),
            "log_rate_ratio": np.log(scenario["rate_ratio"]),
        }

    def simulate(self, parameters, patients, rng):
        effect = parameters["log_rate_ratio"] * patients.in_arm("treatment")
        at_risk = rng.random(patients.size) >= parameters["not_at_risk"]
        return {"episodes": at_risk * rng.poisson(np.exp(parameters["log_rate"] + effect))}

    def stan_data(self, patients):
        return {
            "N": patients.size,
            "treated": patients.in_arm("treatment"),
            "episodes": patients["episodes"],
        }

    def delta(self, parameters):
        return np.exp(parameters["log_rate_ratio"])
