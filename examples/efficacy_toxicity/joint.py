"""Response and toxicity in one arm, as a multinomial. delta is the response rate."""

import numpy as np

import seqstan


class Joint(seqstan.Model):
    stan_file = "joint.stan"
    delta_scale = "logit"
    delta_label = "the response rate"
    arm_counts = (1,)
    vectorised = grouped = True  # the counts are all the data, so a row is the whole arm
    outcomes = {"response": "binary", "toxicity": "binary"}

    def parameters(self, scenario, rng):
        response, toxicity, both = (scenario[key] for key in ("response", "toxicity", "both"))
        cells = [both, response - both, toxicity - both, 1 - response - toxicity + both]
        return {"chance": np.hstack(cells)}

    def delta(self, parameters):
        return parameters["chance"][:, 0] + parameters["chance"][:, 1]

    def simulate(self, parameters, patients, rng):
        cells = rng.multinomial(patients["count"], parameters["chance"][:, np.newaxis])
        both = cells[..., 0]
        return {"both": both, "response": both + cells[..., 1], "toxicity": both + cells[..., 2]}

    def prepare(self, patients):
        both = patients["response"] * patients["toxicity"]
        return seqstan.Patients(patients.arms, {**patients, "both": both})

    def stan_data(self, patients):
        size, both, response, toxicity = (
            int(patients[name].sum()) for name in ("count", "both", "response", "toxicity")
        )
        return {
            "patients": [both, response - both, toxicity - both, size - response - toxicity + both]
        }
