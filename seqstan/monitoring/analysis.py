"""One analysis of a trial that keeps a record, from its place in the trial to its keys."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from seqstan.arrays import Array
from seqstan.engines.choice import load_engine
from seqstan.inputs.trial_data import TrialData
from seqstan.interim.analysis import analyse
from seqstan.interim.patients import Enrolled
from seqstan.interim.trial_state import state_at
from seqstan.monitoring.estimates import estimate
from seqstan.monitoring.forecast import time_to_next
from seqstan.monitoring.history import History, trial_of
from seqstan.monitoring.placement import Asked, Placement, place
from seqstan.monitoring.platform import monitor_platform
from seqstan.monitoring.recalculation import Recalculated, recalculate, thresholds_in_force
from seqstan.monitoring.record_keys import Standing, with_trial_keys
from seqstan.monitoring.schedule import Schedule, spec_at, still_planned
from seqstan.monitoring.stage_keys import renumber, stage_records
from seqstan.parallel.runner import Runner
from seqstan.report.formats import exceeds
from seqstan.results.records import AnalysisRecord, DesignRecord
from seqstan.simulation.job import Job
from seqstan.simulation.policies import thresholds_of
from seqstan.simulation.progress import Progress
from seqstan.simulation.simulator import Simulator
from seqstan.simulation.study import Study

_ROUGH = 0.15  # a standard error of the type I error, as a share of alpha


def monitor(
    study: Study,
    runner: Runner,
    progress: Progress,
    design: DesignRecord,
    history: History,
    file: TrialData,
    data: Enrolled,
    asked: Asked,
    warnings: Sequence[str],
) -> tuple[AnalysisRecord, dict[str, Array]]:
    """Analyse the trial, for its record and draws. `warnings` are those known beforehand."""
    job = Job(study.spec, study.model, study.program, study.engine, design["n"])
    if job.spec.platform:
        return monitor_platform(job, runner, design, history, file, data, asked, warnings)
    placed = place(job, history, data, file, asked)
    state = state_at(job, data, placed.stage.like + 1, placed.left, placed.warnings)
    keeps_planned = asked.planned_thresholds or history.keeps_planned_thresholds
    schedule = _schedule(job, design, placed, keeps_planned)
    if not schedule.is_last:
        state = replace(state, upcoming=schedule.stages[schedule.now + 1].like)
    load_engine(job.engine, job.program)  # compiles once, before any worker tries
    spec = spec_at(schedule.job, schedule.stages, data.patients, schedule.is_last)
    sized = replace(
        job, spec=spec, n=schedule.stages[0].size, training_engine=study.training_engine
    )
    simulator = Simulator(sized, runner)
    found = recalculate(simulator, schedule, progress)
    warnings = [*warnings, *simulator.warnings]

    progress.begin(f"Fitting analysis {placed.number}", 0.2, 0.3)
    record, draws = analyse(
        job, runner, design, state, warnings, thresholds_in_force(schedule, found)
    )
    stages = stage_records(schedule, found, placed, history, data, record)
    renumber(record, stages, placed)
    has_stopped = record["decision"] not in ("continue", "stop_enrolment")
    progress.begin("Simulating the design at other effects", 0.3, 0)
    estimates = estimate(
        simulator, schedule, found, record, has_stopped=has_stopped, repeats=not placed.overruns
    )

    error, error_se = found.error("success", -1) if job.spec.success.is_given else (None, None)
    record["adjusted"], record["repeated_interval"] = estimates.adjusted, estimates.repeated
    keys = {
        "planned_thresholds": keeps_planned,
        "thresholds": schedule.thresholds,
        "schedule": stages,
        "type_one_error": error,
        "type_one_error_se": error_se,
        "repeated_level": estimates.repeated_level,
        "repeated_interval_se": estimates.repeated_se,
        "notes": [*_notes(schedule, placed, keeps_planned), *estimates.notes],
        "next": time_to_next(schedule, state, record, draws),
    }
    record["warnings"] = [*estimates.warnings, *record["warnings"]]
    before = history.standing[: len(placed.held)]
    standing = Standing(_repeated(history, placed), placed.overruns, before, placed.went_on)
    record = with_trial_keys(job, record, history, file, data, standing, keys)
    record["warnings"] = [*_doubts(schedule, found, placed, record), *record["warnings"]]
    return record, draws


def _schedule(job: Job, design: DesignRecord, placed: Placement, keeps_planned: bool) -> Schedule:
    held = [*placed.held, placed.stage]
    stages, is_last = held, placed.stage.like == job.spec.analyses.number - 1
    # Under the Goldilocks rule the last analysis has the size at which enrolment stopped. The
    # design is still the one in which enrolment might have gone on.
    is_short = placed.stage.size < job.spec.analyses.sizes_at(job.n)[-1]
    if is_last and is_short and job.spec.stops_enrolment:
        stages = [*placed.held, *still_planned(job, placed.held)]
    elif not is_last:
        stages = [*held, *still_planned(job, held)]
    # Nobody may choose among thresholds by the seed, so theirs is always the design's.
    settings = job.spec.simulation.model_copy(update={"seed": design["seed"], "draft": False})
    job = replace(job, spec=job.spec.model_copy(update={"simulation": settings}))
    now = len(stages) - 1 if is_last else len(placed.held)
    recalculates = not (keeps_planned or job.spec.stops_enrolment)
    return Schedule(job, thresholds_of(design), stages, now, recalculates)


def _repeated(history: History, placed: Placement) -> str | None:
    """The name of the record whose place this one takes."""
    replaced = history.latest if placed.overruns else placed.replaces
    is_alike = replaced and trial_of(replaced)["overrun"] == placed.overruns
    return trial_of(replaced)["name"] if replaced and is_alike else None


def _notes(schedule: Schedule, placed: Placement, keeps_planned: bool) -> Iterator[str]:
    spec = schedule.job.spec
    if spec.stops_enrolment and spec.calibrated and not (keeps_planned or schedule.is_as_planned):
        yield (
            "A design that stops enrolment keeps its planned thresholds, since its last one serves "
            "a stop at any interim."
        )
    if any(own.success is not None or own.failure is not None for own in spec.comparisons.values()):
        yield "An arm that has fixed thresholds of its own keeps them."
    if placed.stage.added:
        yield f"This added analysis has the rules of the design's analysis {placed.stage.like + 1}."


def _doubts(
    schedule: Schedule, found: Recalculated, placed: Placement, record: AnalysisRecord
) -> Iterator[str]:
    stop, (error, se) = placed.replaces, found.error("success", -1)
    if stop and stop["decision"] != record["decision"]:
        what = "With the data that overran the stop" if placed.overruns else "On these data"
        yield (
            f'{what} the decision is "{record["decision"]}", where {trial_of(stop)["name"]} had '
            f'"{stop["decision"]}". Report both.'
        )
    alpha = schedule.job.spec.success.overall_error
    if alpha and exceeds(alpha, error, se):
        yield (
            f"At the trial's sizes these thresholds have a type I error of {error:.4f} (standard "
            f"error {se:.4f}), which is above the design's {alpha:g}."
        )
    if alpha and schedule.thresholds == "recalculated" and se > _ROUGH * alpha:
        yield (
            f"The recalculated thresholds hold the type I error only to a standard error of "
            f"{se:.4f}. They have the design's own simulation.trials and simulation.training."
        )
    fits = found.trials.simulated.diagnostics if found.trials else []
    if bad := sum(each["bad"] for each in fits):
        yield (
            f"{bad} Stan fit(s) of the simulated trials stayed bad after harder tries, and the "
            "surrogate's values stand in for them."
        )
    if found.trials is None and not schedule.is_as_planned:
        yield (
            "The trial is off its planned sizes, and the spec has no scenario named null, so the "
            "error rates that its thresholds now have are not known."
        )
