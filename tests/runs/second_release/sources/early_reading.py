"""A response at the last visit, which an earlier reading predicts. delta is the risk difference."""

import numpy as np

import seqstan


class EarlyReading(seqstan.VisitModel):
    stan_file = "early_reading.stan"
    delta_label = "the difference in response rates at the last visit, treatment minus control"
    outcomes = {"outcome": "binary"}
    vectorised = missed_visits = True
    takes_covariates = False
    arm_counts = (2,)

    def parameters(self, scenario, rng):
        """By arm, the rate of early response, and of a last one with and without it."""
        final = np.hstack([scenario["treatment"], scenario["control"]])
        with_early = final * scenario["sensitivity"]
        early = with_early + (1 - final) * (1 - scenario["specificity"])
        return {
            "early": early,
            "after_yes": with_early / early,
            "after_no": (final - with_early) / (1 - early),
        }

    def delta(self, parameters):
        early = parameters["early"]
        final = early * parameters["after_yes"] + (1 - early) * parameters["after_no"]
        return final[:, 0] - final[:, 1]

    def simulate(self, parameters, patients, rng):
        return self.draw(parameters, patients, np.nan, rng)

    def complete(self, parameters, patients, rng):
        return self.draw(parameters, patients, patients["outcome[1]"], rng)

    def draw(self, parameters, patients, reading, rng):
        def rate(name):
            return np.where(patients.in_arm("treatment"), *parameters[name].T[..., np.newaxis])

        early = np.where(np.isnan(reading), rng.random(patients.shape) < rate("early"), reading)
        final = rng.random(patients.shape) < np.where(early, rate("after_yes"), rate("after_no"))
        return {"outcome": np.stack([early, final], axis=-1)}

    def counts(self, patients):
        """By arm, early reading and last response. Those two are no, yes or unseen, in order."""
        early, final = (np.fmin(patients[f"outcome[{k}]"], 2) for k in (1, 2))
        cells = np.atleast_2d(9 * patients["arm"] + 3 * early + final).astype(int)
        cells += 18 * np.arange(len(cells))[:, np.newaxis]
        counts = np.bincount(cells.ravel(), minlength=18 * len(cells))
        return counts.reshape(*patients.shape[:-1], 2, 3, 3)

    def stan_data(self, patients):
        return {"patients": self.counts(patients)}

    def summaries(self, patients):
        """The posterior's moments, which are exact unless some early readings were missed."""
        counts = self.counts(patients)
        early, early_variance = beta_moments(counts[:, :, :2].sum(axis=-1) + 1)
        (no, no_variance), (yes, yes_variance) = (
            beta_moments(counts[:, :, k, :2] + 0.5) for k in (0, 1)
        )
        final = early * yes + (1 - early) * no
        variance = early**2 * yes_variance + (1 - early) ** 2 * no_variance
        variance += early_variance * ((yes - no) ** 2 + yes_variance + no_variance)
        return {
            "estimate": final[:, 0] - final[:, 1],
            "standard_error": np.sqrt(variance.sum(axis=1)),
            "response_rate": final.mean(axis=1),
            "link": (yes - no).mean(axis=1),
        }


def beta_moments(shapes):
    total = shapes.sum(axis=-1)
    mean = shapes[..., 1] / total
    return mean, mean * (1 - mean) / (total + 1)
