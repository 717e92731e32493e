"""Tail probabilities by importance sampling, which shares only Stan's density with the lines."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri

from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import ADAPTED, fit_until_sound
from seqstan.engines.program import Program
from seqstan.models import calls
from seqstan.models.registry import build_model
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.shared.stan_path import stan_path
from seqstan.scales import to_scale
from seqstan.spec import load_spec
from tests.models.bench import ROOT

# An example of each model, and roughly its design's first analysis.
EXAMPLES = {
    "mpox_d1": 156,
    "vaccine": 32,
    "normal": 71,
    "linear": 84,
    "logistic": 119,
    "negative_binomial": 102,
    "ordinal": 117,
    "quality_limit": 32,
    "repeated_measures": 104,
    "weibull": 179,
    "performance_goal": 86,
    "mpox_time_to_event": 208,
    "oncology": 152,
    "clusters": 17,
    "hierarchical/centres": 152,
}


class Trial:
    """One simulated trial of an example at one analysis, with delta on its own scale."""

    def __init__(self, example, n=None, overrides=None, seed=1, analysis=0):
        spec = load_spec(ROOT / "examples" / f"{example}.toml", overrides)
        self.model, rng = build_model(spec), np.random.default_rng(seed)
        parameters = draw_parameters(self.model, spec.scenarios["alternative"], 1, rng)
        looks = self.model.course(spec, n or EXAMPLES[example]).run(parameters, 1, rng)
        patients = calls.one_trial(self.model, looks[analysis].patients, 0)
        self.data = calls.stan_data(self.model, patients)
        self._comparisons = len(spec.comparison_names)
        self.program = self.model._adapted_program(Program.read(stan_path(self.model)))

    def delta(self, variables):
        """Of the last comparison."""
        deltas = calls.posterior_delta(self.model)(variables).reshape(-1, self._comparisons)
        return to_scale(self.model.delta_scale, deltas[:, -1])

    def fit(self, draws, seed, engine="embedded", **settings):
        loaded = load_engine(engine, self.program)
        return fit_until_sound(loaded, self.data, self.delta, draws=draws, seed=seed, **settings)

    def tails(self, probits, size):
        """For each probit a bound near it, the true z of Pr(delta > bound), and z's error."""
        fit = self.fit(2000, 99, level=ADAPTED)
        points = fit.draws.points.reshape(fit.delta.size, -1)
        centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
        slope = (points - centre).T @ stats.zscore(fit.delta) / len(points)
        shifts = [0, *probits]
        parts = [stats.multivariate_t(centre - z * slope, 1.2 * covariance, df=6) for z in shifts]
        rng = np.random.default_rng(99)
        points = np.vstack([p.rvs(size // len(parts), rng).reshape(-1, len(centre)) for p in parts])
        model = load_engine("embedded", self.program).density(self.data)
        log_weights, variables = model.log_densities(points), model.variables_at(points)
        log_weights -= logsumexp([part.logpdf(points) for part in parts], axis=0)
        kept = log_weights > log_weights.max() - 60
        weights = np.exp(log_weights[kept] - logsumexp(log_weights))
        delta = self.delta({name: values[kept] for name, values in variables.items()})
        order = delta.argsort()
        found = []
        for z in probits:
            bound = float(np.interp(stats.norm.sf(z), weights[order].cumsum(), delta[order]))
            share = weights @ (delta > bound)
            error = np.linalg.norm(weights * ((delta > bound) - share)) / stats.norm.pdf(z)
            found.append((bound, float(ndtri(share)), float(error)))
        return found
