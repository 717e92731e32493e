"""A built-in model set up from its example, with short ways to simulate and fit it."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import fit_until_sound
from seqstan.engines.program import Program
from seqstan.models import calls
from seqstan.models.registry import build_model
from seqstan.models.shared.comparisons import answer_to
from seqstan.models.shared.scenarios import check_scenarios, draw_parameters
from seqstan.models.shared.stan_path import stan_path
from seqstan.spec import load_spec

ROOT = Path(__file__).parents[2]


@cache
def example_of(name):
    """The one named after the model, or else the first that has the model's usual arms."""
    paths = (ROOT / "examples").glob("*.toml")
    for path in sorted(paths, key=lambda path: (path.stem != name, path)):
        model = tomllib.loads(path.read_text(encoding="utf-8"))["model"]
        if model.get("name") == name and (path.stem == name or "arms" not in model):
            return path
    raise AssertionError(f"no example uses the model {name}")


class Bench:
    def __init__(self, name, overrides=None):
        self.spec = load_spec(example_of(name), overrides)
        self.model = build_model(self.spec)
        check_scenarios(self.model, self.spec)
        self.rng = np.random.default_rng(1)

    @property
    def program(self):
        return self.model._adapted_program(Program.read(stan_path(self.model)))

    def parameters(self, trials, scenario="alternative"):
        return draw_parameters(self.model, self.spec.scenarios[scenario], trials, self.rng)

    def looks(self, n, trials, scenario="alternative"):
        course = self.model.course(self.spec, n)
        return course.run(self.parameters(trials, scenario), trials, self.rng)

    def trial(self, n):
        """One trial at its first analysis."""
        return calls.one_trial(self.model, self.looks(n, 1)[0].patients, 0)

    def summaries(self, trial):
        found = calls.summaries(self.model, trial.repeated(1))
        return {name: values[0] for name, values in found.items()}

    def fit(self, trial, draws=2000, seed=1):
        data = calls.stan_data(self.model, trial)
        delta_of = answer_to(None, self.model, self.spec.hypothesis)
        fit = fit_until_sound(
            load_engine("embedded", self.program), data, delta_of, draws=draws, seed=seed
        )
        assert fit.problem is None
        return fit


def both_scenarios(**values):
    """Overrides that set the same keys in the null and the alternative."""
    names = ("null", "alternative")
    return {f"scenarios.{name}.{key}": value for name in names for key, value in values.items()}


def only_scenario(**values):
    """Overrides that leave one scenario, `other`, which may lie on either side of H1."""
    return {"scenarios": {"other": values}, "success": {"thresholds": 0.975}, "failure": None}
