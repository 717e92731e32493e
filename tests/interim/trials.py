"""Designs with fixed thresholds, and data for them."""

from functools import partial

import numpy as np
import pandas as pd

import seqstan
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.results.keys import plain
from seqstan.results.result import Result
from seqstan.simulation.study import prepare_study
from seqstan.store.inputs import first_manifest, inputs_of
from tests.binomial_designs import EXAMPLES, binomial


def fixed(success, failure=None):
    """Overrides that fix a spec's thresholds, with failure on the predictive probability."""
    rule = failure and {"on": "predictive", "thresholds": failure}
    return {"success": {"thresholds": success}, "failure": rule}


def design_of(spec, overrides=None, n=None):
    """What `evaluate` would give `analyze`, without the seconds that simulating it takes.

    Every rule needs a threshold at every analysis.
    """
    study = prepare_study(EXAMPLES / f"{spec}.toml" if isinstance(spec, str) else spec, overrides)
    spec = study.spec
    n = n or spec.analyses.sizes[0]
    summary = {
        "title": spec.title,
        "n": n,
        "sizes": study.model.course(spec, n).planned_sizes(),
        "hypothesis": spec.hypothesis.model_dump(),
        "success": spec.success.model_dump(),
        "failure": spec.failure and spec.failure.model_dump(),
        "confirmed": True,
        "seed": spec.simulation.seed,
    }
    manifest = first_manifest(inputs_of(study), "evaluate", n)
    return Result(plain(summary), spec, study.program.code, [], manifest)


def counts(**arms):
    """Binary outcomes, from each arm's (responses, patients) or (responses, patients, pending)."""
    rows = [
        (arm, outcome)
        for arm, (responses, patients, *pending) in arms.items()
        for outcome in [1] * responses + [0] * (patients - responses) + [None] * sum(pending)
    ]
    return pd.DataFrame(rows, columns=["arm", "outcome"])


def simulated(design, analysis=1, scenario="alternative", seed=1):
    """One trial as its data file would have it, for a model that simulates each patient."""
    model, rng = prepare_study(design.spec).model, np.random.default_rng(seed)
    parameters = draw_parameters(model, design.spec.scenarios[scenario], 1, rng)
    look = model.course(design.spec, design["n"]).run(parameters, 1, rng)[analysis - 1]
    patients = look.patients.trial(0)
    frame = pd.DataFrame(
        {name: patients[name] for name in (*model.outcomes, *model.covariates.names)}
    )
    if "at_risk" in patients:
        frame["entry"] = patients["entry"]
        frame["dropped_out"] = (patients["at_risk"] == 0) & (patients["event"] == 0)
        frame["dropped_out"] = frame["dropped_out"].astype(int)
    return frame.assign(arm=np.array(model.arms)[patients["arm"]])


def one_arm(sizes, rules):
    """Lee and Liu's (2008) prior and hypothesis."""
    spec = binomial((0.6,), (0.8,), hypothesis={"lower": 0.6}, analyses={"sizes": sizes})
    return design_of(spec | {"priors": {"treatment": "beta(0.6, 0.4)"}}, rules)


def within_error(found, posterior, predictive):
    """Four standard errors, since the suite makes a few dozen such comparisons."""
    exact = {"posterior_probability": posterior, "predictive_probability": predictive}
    return all(abs(found[key] - value) <= 4 * found[f"{key}_se"] for key, value in exact.items())


D1 = fixed([0.9949, 0.9839, 0.95], [0.0252, 0.0804])
analyze = partial(seqstan.analyze, jobs=1, progress=False)
