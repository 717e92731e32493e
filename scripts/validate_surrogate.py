"""Each model's surrogate design against plain Stan fits of the same, fresh, data sets.

python -m scripts.validate_surrogate [EXAMPLE ...]

Trials that took no part in training are fitted one by one, and their decisions on the posterior
compared in pairs. Interim data sets then get a predictive probability by nested refits.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.special import expit

from scripts.markdown import header, row
from seqstan.calibration.policy import Thresholds
from seqstan.calibration.thresholds import calibrate
from seqstan.logits import logit_to_probit
from seqstan.parallel.runner import Runner
from seqstan.planning.planner import Planner
from seqstan.simulation.base import SEARCH_STREAM
from seqstan.simulation.fit_tasks import Future, Request, Trial, fit_data_sets
from seqstan.simulation.job import Job
from seqstan.simulation.progress import Progress
from seqstan.simulation.samples import sample_of
from seqstan.simulation.study import prepare_study

EXAMPLES = Path(__file__).parents[1] / "examples"
# The n of each example's design, roughly.
SIZES = {
    "mpox_d1": 156,
    "normal": 71,
    "logistic": 119,
    "linear": 84,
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
DRAWS, TOLERANCE = 300, 0.01
LIMIT = 3.5  # standard errors


def plain_probits(runner: Runner, job: Job, requests: list[Request], per_task: int) -> np.ndarray:
    """Of H1, which is one-sided in every example."""
    tasks = [tuple(requests[i : i + per_task]) for i in range(0, len(requests), per_task)]
    z = np.array([fit.z[0] for fits in runner.map(fit_data_sets, job, tasks) for fit in fits])
    return z if job.spec.hypothesis.upper is None else -z


def plain_success(
    runner: Runner, job: Job, scenario: str, trials: np.ndarray, thresholds: Thresholds
) -> np.ndarray:
    succeeded = np.zeros(len(trials), dtype=bool)
    for t, limit in enumerate(logit_to_probit(thresholds.logits("success"))):
        running = np.flatnonzero(~succeeded)
        requests = [
            Request(Trial(scenario, int(i), t), int(100 * i + 10 * t), DRAWS, TOLERANCE)
            for i in trials[running]
        ]
        succeeded[running] = plain_probits(runner, job, requests, 100) >= limit
    return succeeded


def compare(name: str, trials: int, interims: int, futures: int, runner: Runner) -> bool:
    study, n = prepare_study(EXAMPLES / f"{name}.toml"), SIZES[name]
    if not study.spec.predictive_analyses:
        failure = {"on": "predictive", "thresholds": 0.05}
        study = prepare_study(study.spec, {"failure": failure})
    planner = Planner(study, runner, Progress(False))
    simulation = planner.search(n, "full", 0)
    job, sample = planner.simulator.job_at(n, SEARCH_STREAM), sample_of(simulation)
    thresholds = calibrate(planner.policy, sample)
    # Each scenario's last trials, since the scenarios have different numbers of them.
    fresh = {key: np.arange(each.size)[-(trials // 2) :] for key, each in sample.items()}

    cells, scores = [], []
    for scenario, each in sample.items():
        logits = each.posteriors["posterior"][:, 0, fresh[scenario]]
        served = (logits >= thresholds.logits("success")[:, np.newaxis]).any(axis=0)
        fitted = plain_success(runner, job, scenario, fresh[scenario], thresholds)
        scores.append((served.sum() - fitted.sum()) / max((served != fitted).sum(), 1) ** 0.5)
        cells.append(f"{served.mean():.3f} / {fitted.mean():.3f}")

    chances = {
        key: expit(each.of("predictive", thresholds.final)[:, 0]) for key, each in sample.items()
    }
    analyses, chosen = sorted(study.spec.predictive_analyses), []
    for number in range(interims):
        scenario, t = list(sample)[number % 2], analyses[number // 2 % len(analyses)]
        open_ = fresh[scenario][np.abs(chances[scenario][t, fresh[scenario]] - 0.5) < 0.48]
        chosen.append(
            Request(
                Trial(scenario, int(open_[number]), t), 7 + 10 * number, 2000, TOLERANCE, futures
            )
        )
    nested = [
        Request(Future(parent, j), 10**6 + 10 * (futures * i + j), DRAWS, TOLERANCE)
        for i, parent in enumerate(chosen)
        for j in range(futures)
    ]
    z = plain_probits(runner, job, nested, futures).reshape(interims, futures)
    refitted = (z >= logit_to_probit(thresholds.final)).mean(axis=1)
    served = np.array([chances[s][t, i] for (s, i, t, *_), *_ in chosen])
    gaps = (served - refitted) / np.sqrt(served * (1 - served) / futures)
    size = np.sqrt(np.mean(gaps**2))
    scores += [gaps.mean() * interims**0.5, max(size - 1, 0) * (2 * interims) ** 0.5]

    agrees = bool(np.abs(scores).max() < LIMIT)
    predictive = f"{served.mean():.3f} / {refitted.mean():.3f}"
    row(name, n, *cells, predictive, f"{size:.2f}", f"{np.abs(scores).max():.1f}", agrees)
    return agrees


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=list(SIZES))
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--interims", type=int, default=20)
    parser.add_argument("--futures", type=int, default=200)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    header(
        "Example",
        "n",
        "Success, null",
        "Success, alternative",
        "Mean predictive",
        "RMS gap (se)",
        "Largest score",
        "Agrees",
    )
    sizes = (given.trials, given.interims, given.futures)
    sys.exit(not all([compare(name, *sizes, Runner(given.jobs)) for name in given.examples]))  # noqa: C419
