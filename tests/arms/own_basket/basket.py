"""A basket trial. delta has each tumour type's response rate, and the types borrow strength."""

import numpy as np

import seqstan


class Basket(seqstan.Model):
    stan_file = "basket.stan"
    vectorised = grouped = True  # many trials at once, with a row of sums for each arm
    exchangeable = True  # the program treats all arms alike
    delta_scale = "logit"
    delta_label = "the response rate"
    outcomes = {"outcome": "binary"}

    def parameters(self, scenario, rng):
        return {"delta": np.hstack([scenario[arm] for arm in self.arms])}

    def simulate(self, parameters, patients, rng):
        rate = np.take_along_axis(parameters["delta"], patients["arm"], axis=1)
        return {"outcome": rng.binomial(patients["count"], rate)}

    def stan_data(self, patients):
        return {
            "types": len(self.arms),
            "patients": patients["count"],
            "responses": patients["outcome"],
        }
