"""Further scenarios for a confirmed design, which start from the confirming simulation's fits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from seqstan.simulation.base import FindFocus, Simulation
from seqstan.simulation.builder import Builder
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.simulator import Simulator
from seqstan.simulation.training import Trainer

Scenarios = Mapping[str, Mapping[str, Any]]


def read_further(simulator: Simulator, scenarios: Scenarios, trials: int) -> Simulation:
    """With no more training, for scenarios whose data lie among the confirming ones'."""
    earlier = simulator.confirming
    assert earlier is not None
    effort = replace(earlier.effort, trials=trials, keep_all_draws=False)
    builder = Builder(_with(earlier.job, scenarios), effort, simulator.runner, list(scenarios))
    builder.inherit(earlier)
    with threadpool_limits(1):
        builder.generate(trials)
        Trainer(builder, earlier.job.spec.predictive_analyses, _no_focus).fit_undescribed()
        simulator.fits += len(builder.own_fits)
        return builder.simulation()


def train_further(
    simulator: Simulator,
    scenarios: Scenarios,
    trials: int,
    focus: FindFocus,
    progressed: Callable[[float], None],
) -> Simulation:
    """The surrogate is trained, audited and refined again, where these scenarios' trials lie."""
    earlier = simulator.confirming
    assert earlier is not None

    def work(job: Job) -> Simulation:
        job = _with(job, scenarios)
        effort = effort_for(job, "full")
        training = max(2 * effort.training_trials // len(scenarios), 1)
        effort = replace(effort, trials=trials, training_trials=training)
        inherited = earlier if job.features == earlier.job.features else None
        return simulator.build(job, effort, "full", list(scenarios), focus, progressed, inherited)

    return simulator.with_best_features(earlier.job.n, earlier.job.stream, work)


def _with(job: Job, scenarios: Scenarios) -> Job:
    """The earlier scenarios stay, as inherited fits name their trials."""
    settings = job.spec.simulation.model_copy(update={"method": "surrogate"})
    changes = {"scenarios": {**job.spec.scenarios, **scenarios}, "simulation": settings}
    return replace(job, spec=job.spec.model_copy(update=changes))


def _no_focus(simulation: Simulation, predictive: bool) -> Any:
    raise AssertionError("nothing is aimed at")
