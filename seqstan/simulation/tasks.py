"""What workers do. Each task is a pure function of its job, and returns only arrays."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from seqstan.arrays import Array, Arrays
from seqstan.engines.choice import load_engine
from seqstan.engines.fitting import ADAPTED, QUICK, Fit, fit_until_sound
from seqstan.models import calls
from seqstan.models.shared.scales import to_scale
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.features import describe, joined
from seqstan.simulation.job import Job
from seqstan.surrogate.tails import TailCurve
from seqstan.trial.course import Batch, Look
from seqstan.trial.patients import Patients

_ROWS_AT_ONCE = 200_000
_REMEMBERED_ROWS = 1_500_000
_recent_blocks: "WeakKeyDictionary[Job, dict[tuple[str, int], list[Patients]]]" = (
    WeakKeyDictionary()
)


class Span(NamedTuple):
    """Trials `start` to `stop` of a scenario. `start` begins a block."""

    scenario: str
    start: int
    stop: int


class Request(NamedTuple):
    """One fit, of trial `number` of a scenario, or of future `number` of an earlier request."""

    source: "str | Request"
    number: int
    analysis: int
    seed: int
    draws: int
    futures: int = 0
    level: int = QUICK
    keep_draws: bool = False


def generate_block(job: Job, scenario: str, block: int) -> tuple[Batch, list[Look]]:
    rng = job.rng("trials", scenario, block)
    parameters = draw_parameters(job.model, job.spec.scenarios[scenario], job.block_size, rng)
    return parameters, job.course.run(parameters, job.block_size, rng)


def _block_patients(job: Job, scenario: str, block: int) -> list[Patients]:
    """Remembered while memory allows, since many fits draw on the same early blocks."""
    blocks = _recent_blocks.setdefault(job, {})
    if (found := blocks.get((scenario, block))) is None:
        found = [look.patients for look in generate_block(job, scenario, block)[1]]
        if len(blocks) * job.block_size * job.course.rows > _REMEMBERED_ROWS:
            blocks.pop(next(reversed(blocks)), None)
        blocks[scenario, block] = found
    return found


def simulate_trials(job: Job, span: Span) -> Arrays:
    """`delta`, and for each analysis t the keys of `describe` and the measures, as "t/NAME"."""
    deltas, looks = [], []
    for start in range(span.start, span.stop, job.block_size):
        parameters, cuts = generate_block(job, span.scenario, start // job.block_size)
        size = min(job.block_size, span.stop - start)
        deltas.append(calls.delta(job.model, parameters)[:size])
        looks.append(
            [
                (
                    describe(job, cut.patients.select(slice(size))),
                    {k: np.broadcast_to(v[:size], size) for k, v in cut.measures.items()},
                )
                for cut in cuts
            ]
        )
    arrays = {"delta": compact(np.concatenate(deltas))}
    for t, blocks in enumerate(zip(*looks, strict=True)):
        descriptions, measures = zip(*blocks, strict=True)
        arrays |= {f"{t}/{name}": v for name, v in joined(list(descriptions)).items()}
        for name in measures[0]:
            values = np.concatenate([block[name] for block in measures], dtype=np.float32)
            arrays[f"{t}/measure/{name}"] = compact(values)
    return arrays


def compact(values: Array) -> Array:
    """The last axis cut to length 1 if nothing varies along it."""
    return values[..., :1].copy() if (values == values[..., :1]).all() else values


def fit_data_sets(job: Job, requests: Sequence[Request]) -> Arrays:
    """An entry per request. Those that ask for them add "i/futures/NAME" and "i/draws/NAME"."""
    records: list[dict[str, object]] = []
    extras: Arrays = {}
    fitter, level = Fitter(job), QUICK
    for i, request in enumerate(requests):
        data = fitter.data(request)
        # A fit with futures may be repeated elsewhere, so it cannot depend on its neighbours.
        fit = fitter.fit(request, data, request.level if request.futures else level)
        if i < 2 and level == request.level == QUICK:
            level = ADAPTED if fit.level > QUICK and i == 1 and records[0]["level"] else QUICK
        records.append(_record(job, fit))
        if request.futures and records[-1]["usable"]:
            parts = [describe(job, futures) for futures in fitter.futures(request, data, fit)]
            extras |= {f"{i}/futures/{name}": v for name, v in joined(parts).items()}
        if request.keep_draws and fit.draws is not None:
            delta = fit.delta.reshape(fit.draws.log_density.shape)
            stats = {"lp__": fit.draws.log_density, "divergent__": fit.draws.divergent}
            kept = {**fit.draws.variables, "delta": delta, **stats}
            extras |= {f"{i}/draws/{name}": values for name, values in kept.items()}
    return {name: np.array([record[name] for record in records]) for name in records[0]} | extras


def _record(job: Job, fit: Fit) -> dict[str, object]:
    usable = fit.delta.size > 0 and not fit.diagnostics.non_finite
    tails, quantiles = np.tile([0.5, 0.0], (len(job.bounds), 1)), np.full(3, np.nan)
    if usable:
        delta = np.sort(to_scale(job.model.delta_scale, fit.delta))
        curve = TailCurve(delta)
        tails = np.array([curve.above(bound) for bound in job.scaled_bounds])
        quantiles = delta[(np.array([0.025, 0.5, 0.975]) * (delta.size - 1)).round().astype(int)]
    return {
        "share": tails[:, 0],
        "z": tails[:, 1],
        "quantiles": quantiles,
        "usable": usable,
        "problem": fit.problem or "",
        "level": fit.level,
        "draws": fit.delta.size,
        "ess": fit.diagnostics.ess,
        "rhat": fit.diagnostics.rhat,
        "divergences": fit.diagnostics.divergences,
    }


class Fitter:
    """Recovers the data that a request points to, and fits it."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._source: Request | None = None
        self._trials: list[Patients] = []

    def data(self, request: Request) -> Patients:
        """Requests that share a block or a parent should follow one another."""
        job, parent = self._job, request.source
        if isinstance(parent, str):
            block, number = divmod(request.number, job.block_size)
            patients = _block_patients(job, parent, block)[request.analysis]
            return calls.one_trial(job.model, patients, number)
        if self._source != parent:
            interim = self.data(parent)
            self._trials = self.futures(parent, interim, self.fit(parent, interim))
            self._source = parent
        batch, number = divmod(request.number, self._trials[0].shape[0])
        return calls.one_trial(job.model, self._trials[batch], number)

    def fit(self, request: Request, data: Patients, level: int = QUICK) -> Fit:
        job = self._job
        return fit_until_sound(
            load_engine(job.engine, job.program),
            calls.stan_data(job.model, data),
            calls.posterior_delta(job.model),
            draws=max(request.draws, request.futures),
            seed=request.seed,
            level=max(level, request.level),
        )

    def futures(self, request: Request, interim: Patients, fit: Fit) -> list[Patients]:
        """The trial at its last analysis, once for each of some evenly spaced posterior draws."""
        assert fit.draws is not None
        course, draws = self._job.course, fit.draws.flat()
        chosen = np.linspace(0, fit.delta.size - 1, request.futures).astype(int)
        rng, step = self._job.rng("futures", request.seed), max(_ROWS_AT_ONCE // course.rows, 1)
        return [
            course.finish(interim, {name: v[part] for name, v in draws.items()}, len(part), rng)
            for part in np.split(chosen, range(step, len(chosen), step))
        ]
