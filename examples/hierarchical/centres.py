"""A binary outcome with centre effects. delta is the odds ratio within a centre."""

import numpy as np
from scipy.special import expit, logit

import seqstan


class Centres(seqstan.Model):
    class Options(seqstan.Model.Options):
        centres: int = 8

    stan_file = "centres.stan"
    delta_scale = "log"
    delta_label = "the odds ratio of response within a centre, treatment over control"
    outcomes = {"outcome": "binary", "centre": "count"}

    def parameters(self, scenario, rng):
        # Each simulated trial draws its centres once. An interim's futures keep the same centres,
        # because they take centre_effect from the posterior.
        return {
            "baseline": logit(scenario["control"]),
            "log_odds_ratio": np.log(scenario["odds_ratio"]),
            "centre_effect": rng.normal(0, scenario["centre_sd"], self.options.centres),
        }

    def delta(self, parameters):
        return np.exp(parameters["log_odds_ratio"])

    def simulate(self, parameters, patients, rng):
        centre = rng.integers(self.options.centres, size=patients.size)
        log_odds = (
            parameters["baseline"]
            + parameters["centre_effect"][centre]
            + parameters["log_odds_ratio"] * patients.in_arm("treatment")
        )
        return {"centre": centre + 1, "outcome": rng.random(patients.size) < expit(log_odds)}

    def stan_data(self, patients):
        centres, centre = self.options.centres, patients["centre"].astype(int) - 1
        if np.any((centre < 0) | (centre >= centres)):
            raise ValueError(f"Number the centres from 1 to {centres}.")
        treated, responded = patients.in_arm("treatment"), patients["outcome"] == 1

        def by_centre(chosen):
            return np.bincount(centre[chosen], minlength=centres)

        return {
            "centres": centres,
            "treated": by_centre(treated),
            "treated_responses": by_centre(treated & responded),
            "controls": by_centre(~treated),
            "control_responses": by_centre(~treated & responded),
        }
