"""`analyze --trial` off the plan, against integration and against plain trials in NumPy.

python -m scripts.validate_monitoring [integration] [borrowing] [events] [--jobs N]
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

import seqstan
from scripts.markdown import header, row
from tests.interim.trials import counts
from tests.monitoring import exact
from tests.monitoring.trials import FUTILITY, KNOWN_SD, figures_of, normal, spent_at, z_of

PLAIN_TRIALS, CHUNK = 100_000, 5000
NODES = (3, 4, 6)  # of the trials that stop at each analysis, which `analyze` is given
HELD_OUT = 3


class Bench:
    """A design, and the records of trials that share their first analyses."""

    def __init__(self, spec: dict[str, Any], folder: Path, jobs: int | None) -> None:
        self.options, self.folders = {"jobs": jobs, "progress": False}, count()
        self.root, self.seconds = Path(tempfile.mkdtemp(dir=folder)), []
        begun = time.perf_counter()
        self.design = seqstan.evaluate(spec, **self.options)
        self.evaluating = time.perf_counter() - begun

    def analyse(self, data: pd.DataFrame, after: Any = None, **options: Any) -> Any:
        """The analysis, with the `folder` of a record that continues that of the one `after`."""
        folder, begun = self.root / str(next(self.folders)), time.perf_counter()
        if after:
            shutil.copytree(after.folder, folder)
        found = seqstan.analyze(self.design, data, trial=folder, **self.options, **options)
        found.folder = folder
        self.seconds.append(time.perf_counter() - begun)
        return found

    def trial(self, files: Any, after: Any = None, **options: Any) -> list[Any]:
        found = [after]
        for data in files:
            found.append(self.analyse(data, found[-1], **options))
        return found[1:]

    def print_times(self) -> None:
        print(
            f"\nEvaluating took {self.evaluating:.0f} s, and an analysis a median of "
            f"{np.median(self.seconds):.0f} s and at most {max(self.seconds):.0f} s.\n"
        )


def exact_z(sizes: list[int]) -> list[float]:
    found: list[float] = []
    for t, size in enumerate(sizes, start=1):
        found.append(exact.next_z(sizes[:t], found, 0.025 if t == 3 else spent_at(size)))
    return found


def integration(folder: Path, jobs: int | None) -> Iterator[bool]:
    bench = Bench(KNOWN_SD | FUTILITY, folder, jobs)

    def files(sizes: list[int], last: float = 0.26) -> list[pd.DataFrame]:
        return [normal(n, last if n == sizes[-1] else 0.22) for n in sizes]

    late = bench.trial(files([120, 230, 330]))
    trials = [
        late,
        [*late[:2], *bench.trial(files([270]), late[1])],
        bench.trial(files([70, 140, 330])),
    ]
    header("Sizes", "z", "By integration", "Error if the planned are kept", "By integration")
    planned = ndtri(bench.design["success"]["thresholds"])
    for each in trials:
        sizes, z = [a.n for a in each], np.array(list(map(z_of, each)))
        right = np.array(exact_z(sizes))
        kept = bench.trial(files(sizes), planned_thresholds=True)[-1].trial
        error = exact.success_by(sizes, planned)[-1]
        row(sizes, z, right, kept["type_one_error"], error)
        yield (np.abs(z - right) <= np.where(right > 3, 0.06, 0.02)).all()
        yield abs(kept["type_one_error"] - error) <= 4 * kept["type_one_error_se"]
    failure, right = np.array([z_of(a, "failure") for a in late[:2]]), [-0.2432, 1.3447]
    row("Failure at 120 230", failure, right, "", "")
    yield (np.abs(failure - right) <= 0.02).all()

    print()
    header("Sizes", "Difference", "p, estimate, interval", "By integration", "Repeated", "Exact")
    first = bench.analyse(normal(100, 0.22))
    stops = [[first, *bench.trial(each, first)] for each in (files([200], 0.4), files([200, 300]))]
    for each, difference in zip([*stops, late], (0.4, 0.26, 0.26), strict=True):
        sizes, found = [a.n for a in each], figures_of(each[-1])[0]
        z, repeated = exact_z(sizes), each[-1].repeated_interval
        right = np.array(exact.stagewise(sizes, z[:-1], difference))
        reach = difference + z[-1] * 2 / sizes[-1] ** 0.5 * np.array([-1, 1])
        row(sizes, difference, found, right, repeated, reach)
        yield max(*np.abs(found - right)[1:], *np.abs(repeated - reach)) <= 0.006
    bench.print_times()

    musec = KNOWN_SD | {
        "model": {"name": "binomial"},
        "analyses": {"sizes": [198, 277]},
        "scenarios": {"null": {"control": 0.15, "treatment": 0.15}},
        "success": {"thresholds": ndtr([2.7965, 1.9774]).tolist()},
    }
    data = [
        counts(treatment=(27, 101), control=(12, 97)),
        counts(treatment=(42, 143), control=(21, 134)),
    ]
    found = figures_of(Bench(musec, folder, jobs).trial(data)[-1])[0]
    row("MUSEC", 0.137, found, right := [0.0045, 0.1341, 0.0337, 0.2338], "", "")
    yield (np.abs(found - right)[1:] <= 0.004).all()


class Plain(NamedTuple):
    """Trials that never stop. Each array has shape (analyses, trials).

    The posterior's `median` and `sd` are of the effect. `data` gives one trial at one analysis.
    """

    z: np.ndarray
    median: np.ndarray
    sd: np.ndarray
    data: Callable[[int, int], pd.DataFrame]


def borrowing_trials(sizes: list[int], effect: float, rng: np.random.Generator) -> Plain:
    """The prior is 0.8 * normal(0, 0.12) + 0.2 * normal(0, 1) for the control, and else flat."""
    half = np.array(sizes)[:, np.newaxis] / 2
    steps = rng.normal(size=(2, len(sizes), CHUNK)) * np.diff(half, axis=0, prepend=0) ** 0.5
    treated, control = steps.cumsum(axis=1) / half + np.reshape([effect, 0], (2, 1, 1))
    sds = np.reshape([0.12, 1.0], (2, 1, 1))
    weights = np.reshape([0.8, 0.2], (2, 1, 1)) * stats.norm.pdf(
        control, 0, (sds**2 + 1 / half) ** 0.5
    )
    variances = 1 / (half + sds**-2.0)
    means, spreads = treated - control * half * variances, (1 / half + variances) ** 0.5

    def above(value: Any) -> np.ndarray:
        return (weights * ndtr((means - value) / spreads)).sum(axis=0) / weights.sum(axis=0)

    def quantile(level: float) -> np.ndarray:
        found = treated.copy()
        for step in 0.5 ** np.arange(16):
            found += np.where(above(found) > 1 - level, step, -step)
        return found

    def data(t: int, i: int) -> pd.DataFrame:
        return normal(sizes[t], treated[t, i] - control[t, i], control=control[t, i])

    sd = (quantile(0.975) - quantile(0.025)) / 3.92
    return Plain(ndtri(above(0).clip(max=1 - 1e-15)), quantile(0.5), sd, data)


def event_trials(sizes: list[int], effect: float, rng: np.random.Generator) -> Plain:
    """Enrolment is at random over 30 months, and the control's median 16. The plan has 24 and 12.

    With flat priors on the log hazards, the hazard ratio has a scaled F distribution.
    """
    treated, entry = np.arange(360) % 2 == 0, np.sort(rng.uniform(0, 30, (CHUNK, 360)))
    times = rng.exponential(16 / np.log(2) * np.exp(effect * treated), (CHUNK, 360))
    dates = np.sort(entry + times)[:, np.array(sizes) - 1].T[..., np.newaxis] + 1e-9
    seen, events = np.minimum(times, (dates - entry).clip(0)), entry + times <= dates
    (d1, t1), (d0, t0) = (
        [v[..., arm].sum(-1) for v in (events, seen)] for arm in (treated, ~treated)
    )
    ratio = stats.f(2 * d1, 2 * d0, scale=d1 / t1 / (d0 / t0))

    def data(t: int, i: int) -> pd.DataFrame:
        columns = {"entry": entry[i], "time": seen[t, i], "event": 1 * events[t, i]}
        return pd.DataFrame(columns | {"arm": np.where(treated, "treatment", "control")})[
            seen[t, i] > 0
        ]

    sd = np.log(ratio.ppf(0.975) / ratio.ppf(0.025)) / 3.92
    return Plain(ndtri(ratio.cdf(1).clip(max=1 - 1e-15)), -np.log(ratio.median()), sd, data)


def coverage(
    bench: Bench,
    trials: Callable[[list[int], float, np.random.Generator], Plain],
    schedules: list[list[int]],
    effects: list[float],
    as_effects: Callable[[np.ndarray], np.ndarray],
) -> Iterator[bool]:
    """Thresholds depend on sizes alone, so one analysis gives those of every plain trial.

    Limits, in posterior sds, depend smoothly on the statistic at the stop. `analyze` gives them for
    a few trials, between which they are interpolated, and for a few others, which test that.
    """
    rng, records = np.random.default_rng(1), []
    header("Sizes", "Type I error", "With the planned thresholds")
    for sizes in schedules:
        chunks = [trials(sizes, 0.0, rng)[:1] for _ in range(PLAIN_TRIALS // CHUNK)]
        some = trials(sizes, 0.0, rng)
        records.append(
            bench.trial([some.data(t, np.abs(some.z).max(0).argmin()) for t in range(3)])
        )
        z = np.hstack([each[0] for each in chunks])
        each = [z_of(a) for a in records[-1]], ndtri(bench.design["success"]["thresholds"])
        found, kept = ((limits <= z.T).any(axis=1).mean() for limits in each)
        row(sizes, found, kept)
        error = np.hypot(records[-1][-1].trial["type_one_error_se"], (0.025 / PLAIN_TRIALS) ** 0.5)
        yield abs(found - 0.025) <= 3 * error
    sizes, limits = schedules[0], np.array([z_of(a) for a in records[0]])

    def stops(plain: Plain) -> np.ndarray:
        return np.argmax((limits <= plain.z.T) | [False, False, True], axis=1)

    def analysed(plain: Plain, i: int) -> np.ndarray:
        """z, and then in posterior sds: the estimate, its limits, and the repeated interval."""
        t = stops(plain)[i]
        found = bench.analyse(plain.data(t, i), records[0][t - 1] if t else None)
        assert abs(ndtri(found.posterior_probability) - plain.z[t, i]) < 0.02 or plain.z[t, i] > 4
        pairs = [found.adjusted["estimate"]], found.adjusted["interval"], found.repeated_interval
        values = np.concatenate([np.sort(as_effects(np.array(pair))) for pair in pairs])
        return np.append(plain.z[t, i], (values - centre(plain, t)[i]) / plain.sd[t, i])

    def centre(plain: Plain, t: int) -> np.ndarray:
        return plain.z[t] * plain.sd[t] if t else plain.median[t]

    pools, nodes = [trials(sizes, effect, rng) for effect in effects], []
    for t, number in enumerate(NODES):
        z = np.concatenate([np.where(stops(each) == t, each.z[t], np.nan) for each in pools])
        wanted = np.linspace(*np.nanquantile(z, [0.005, 0.995]), number)
        chosen = (divmod(int(np.nanargmin(np.abs(z - each))), CHUNK) for each in wanted)
        nodes.append(np.transpose([analysed(pools[pool], i) for pool, i in chosen]))

    def interpolated(plain: Plain, t: int) -> np.ndarray:
        return np.array([np.interp(plain.z[t], nodes[t][0], each) for each in nodes[t][1:]])

    gaps = [
        np.abs(analysed(each, 0)[1:4] - interpolated(each, stops(each)[0])[:3, 0]).max()
        for each in pools[:HELD_OUT]
    ]
    print(f"\nInterpolation missed `analyze` by at most {max(gaps):.3f} posterior sds.\n")
    header(
        "Effect",
        "Adjusted interval covers",
        "Estimate is below",
        "Repeated all cover",
        "Posterior median is below",
    )
    for effect in effects:
        found = []
        for plain in (trials(sizes, effect, rng) for _ in range(4)):
            at_stop = stops(plain), np.arange(CHUNK)
            values = [centre(plain, t) + plain.sd[t] * interpolated(plain, t) for t in range(3)]
            estimate, low, high, first, last = np.transpose(values, (1, 0, 2))
            covers = ((low < effect) & (effect < high))[at_stop]
            always = ((first < effect) & (effect < last)).all(axis=0)
            found.append(
                [covers, (estimate < effect)[at_stop], always, (plain.median < effect)[at_stop]]
            )
        shares = np.mean(found, axis=(0, 2))
        row(effect, *shares)
        # The nodes' own errors, of about 0.02 posterior sds, outweigh those of 20,000 trials.
        yield (
            abs(shares[0] - 0.95) <= 0.008 and abs(shares[1] - 0.5) <= 0.025 and shares[2] >= 0.942
        )
    bench.print_times()


def borrowing(folder: Path, jobs: int | None) -> Iterator[bool]:
    changes = {
        "priors": {"control": "0.8 * normal(0, 0.12) + 0.2 * normal(0, 1)"},
        "success": {"alpha": 0.025, "spending": "pocock"},
        "simulation": {"trials": 200_000},
    }
    bench, schedules = Bench(KNOWN_SD | changes, folder, jobs), [[130, 230, 340], [70, 150, 280]]
    return coverage(bench, borrowing_trials, schedules, [0.0, 0.2, 0.4], lambda delta: delta)


def events(folder: Path, jobs: int | None) -> Iterator[bool]:
    changes = {
        "model": {"name": "weibull", "shape": 1.0},
        "priors": {"hazard_ratio": "lognormal(0, 100)"},
        "hypothesis": {"upper": 1.0},
        "analyses": {"sizes": [80, 160, 240], "count": "events"},
        "accrual": {"patients": 360, "duration": 24},
        "scenarios": {
            "null": {"control_median": 12, "hazard_ratio": 1.0},
            "alternative": {"control_median": 12, "hazard_ratio": 0.67},
        },
        "simulation": {"trials": 50_000},
    }
    bench, schedules = Bench(KNOWN_SD | changes, folder, jobs), [[105, 185, 265], [60, 125, 220]]
    return coverage(bench, event_trials, schedules, [0.0, 0.25, 0.5], lambda ratio: -np.log(ratio))


PARTS = {"integration": integration, "borrowing": borrowing, "events": events}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PARTS))
    parser.add_argument("--jobs", type=int)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        passed = [each for name in asked.names for each in PARTS[name](Path(scratch), asked.jobs)]
    print(f"{sum(passed)} of {len(passed)} checks passed.")
    sys.exit(not all(passed))
