"""Check the survival designs against answers from elsewhere. Exits with 1 if any is missed.

python -m scripts.validate_survival [--jobs N] [--trials 2000] [rpact] [appendix] [prediction]
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

import seqstan
from seqstan.arrays import Array
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import Fit, fit_until_sound
from seqstan.engines.program import Program
from seqstan.models import calls
from seqstan.models.registry import build_model
from seqstan.models.shared.stan_path import stan_path
from seqstan.trial.patients import Patients

EXAMPLES = Path(__file__).parents[1] / "examples"
Finding = tuple[str, bool]

# rpact 3.3.4: O'Brien-Fleming spending of 0.025, power 0.9.
RPACT_EVENTS, RPACT_TIMES = (168.2, 252.3, 336.4), (21.3, 27.5, 36.0)
RPACT = {
    "accrual": {"patients": 504, "duration": 24},
    "failure": None,
    "scenarios": {
        "null": {"control_median": 12, "shape": 1, "hazard_ratio": 1},
        "alternative": {"control_median": 12, "shape": 1, "hazard_ratio": 0.7},
    },
}

# Small trials with priors that can be simulated from. Most patients are censored at the interim.
PREDICTION = {
    "weibull.toml": {
        "priors": {
            "control_median": "0.6 * lognormal(2.5, 0.15) + 0.4 * lognormal(2.5, 0.6)",
            "shape": "lognormal(0.3, 0.4)",
            "hazard_ratio": "lognormal(-0.4, 0.4)",
        },
        "analyses": {"count": "events", "sizes": [25, 70]},
        "accrual": {"patients": 120, "duration": 18, "dropout": 0.1, "dropout_per": 12},
    },
    "oncology.toml": {
        "model": {"name": "cox", "strata": ["region"], "cut_points": [0.3]},
        "priors": {"hazard_ratio": "lognormal(-0.4, 0.4)"},
        "analyses": {"count": "time", "sizes": [1, 2], "strata": ["region"]},
        "accrual": {"patients": 120, "duration": 1.8, "random": True},
    },
    "mpox_time_to_event.toml": {
        "priors": {
            **{f"control_hazard_{week}": "lognormal(-3, 0.5)" for week in (1, 2, 3, 4)},
            "hazard_ratio": "lognormal(0.35, 0.35)",
            "x2_coefficient": "normal(0, 0.5)",
            "x2_interaction": "normal(0, 0.4)",
        },
        "analyses": {"sizes": [80, 120]},
        "accrual.rate": 3,
        "accrual.visit_every": None,
    },
}
_THRESHOLD, _FUTURES = 0.95, 200


def against_rpact(jobs: int | None, **more: Any) -> Iterator[Finding]:
    example, events = EXAMPLES / "weibull.toml", RPACT_EVENTS[-1]
    design = seqstan.design(example, RPACT | more, jobs=jobs)
    found = design.sizes[-1]["events"]
    yield f"{found} events, rpact {events}", abs(found / events - 1) <= 0.04
    fixed = seqstan.evaluate(example, RPACT | more, n=round(RPACT_EVENTS[0]), jobs=jobs)
    times = fixed.scenarios["alternative"]["analysis_times"]
    for time, expected in zip(times, RPACT_TIMES, strict=True):
        yield f"an analysis at month {time:.2f}, rpact {expected}", abs(time - expected) <= 0.7


def appendix_d(jobs: int | None, spacing: list[float], **more: Any) -> Iterator[Finding]:
    """The designs with 2 to 5 of these analyses, from the simulations of the one with 5."""
    # Anchors as far apart as the four answers, so that none is a long extrapolation.
    anchors = [round(625 / spacing[last]) for last in (-1, 1)]
    changes = {"analyses.spacing": spacing, "search.anchors": anchors, **more}
    whole = seqstan.design(EXAMPLES / "mpox_time_to_event.toml", changes, jobs=jobs)
    for number in (2, 3, 4, 5):
        fewer = {"analyses.spacing": spacing[:number]}
        design = whole if number == 5 else seqstan.recalibrate(whole, fewer, jobs=jobs)
        size = design.sizes[-1]["total"]
        yield f"spacing {spacing[:number]}: n = {design.n}, final size {size}", 590 <= size <= 665


def predictions(example: str, trials: int) -> tuple[Array, Array, Array]:
    """For trials drawn from the prior: tau_P, whether each succeeded, and the share censored.

    Stan fits the interim and the real last analysis. The futures are judged by their summaries.
    """
    spec = seqstan.Spec.load(EXAMPLES / example, {**PREDICTION[example], "failure": None})
    model, rng = build_model(spec), np.random.default_rng(1)
    course = model.course(spec, (spec.analyses.sizes or ())[0])
    engine = load_engine("embedded", Program.read(stan_path(model)))
    side = 1 if spec.hypothesis.upper is None else -1

    def fit(patients: Patients) -> Fit:
        data, seed = model.stan_data(patients), int(rng.integers(2**31))
        return fit_until_sound(engine, data, calls.posterior_delta(model), draws=1000, seed=seed)

    interim, last = course.run(calls.sample_prior(model, trials, rng) or {}, trials, rng)
    predicted, succeeded = np.empty(trials), np.empty(trials)
    for i in range(trials):
        observed = interim.patients.trial(i)
        draws = {k: v[:: len(v) // _FUTURES] for k, v in fit(observed).draws.flat().items()}
        final = calls.summaries(model, course.finish(observed, draws, _FUTURES, rng)) or {}
        scores = side * final["estimate"] / final["standard_error"]
        predicted[i] = np.mean(scores > ndtri(_THRESHOLD))
        succeeded[i] = np.mean(side * np.log(fit(last.patients.trial(i)).delta) > 0) > _THRESHOLD
    censored = 1 - interim.measures["events"] / interim.patients["count"].sum(axis=1)
    return predicted, succeeded, censored


def prediction_is_calibrated(example: str, trials: int, bins: int = 5) -> Iterator[Finding]:
    predicted, succeeded, censored = predictions(example, trials)
    yield f"{example}: {censored.mean():.0%} censored at the interim", censored.mean() > 0.3
    place = np.minimum(predicted * bins, bins - 1).astype(int)
    for number in range(bins):
        chance, happened = predicted[place == number], succeeded[place == number]
        error = np.sqrt(np.sum(chance * (1 - chance))) / len(chance)
        text = f"{len(chance)} trials with tau_P {chance.mean():.3f}: {happened.mean():.3f}"
        p_value = 2 * ndtr(-abs(happened.mean() - chance.mean()) / error)
        yield f"{text} succeeded (standard error {error:.3f})", p_value > 0.005 / bins


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help="rpact, appendix or prediction; all by default")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--trials", type=int, default=2000, help="for the prediction check")
    given = parser.parse_args()
    checks = {
        "rpact": [against_rpact(given.jobs)],
        "appendix": [appendix_d(given.jobs, s) for s in ([1, 1.5, 2, 2.5, 3], [1, 2, 3, 4, 5])],
        "prediction": [prediction_is_calibrated(example, given.trials) for example in PREDICTION],
    }
    if unknown := set(given.checks) - set(checks):
        parser.error(f"there is no check '{unknown.pop()}'. Use one of: {', '.join(checks)}.")
    missed = False
    for name in given.checks or checks:
        for findings in checks[name]:
            for text, met in findings:
                print(f"{'ok    ' if met else 'MISSED'} {text}", flush=True)
                missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
