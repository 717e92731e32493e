"""Which of a trial's analyses new data are, given the record of those before."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.trial_data import TrialData
from seqstan.interim.enrolment import planned_places
from seqstan.interim.patients import Enrolled, patients_of
from seqstan.interim.trial_state import (
    closed_arms,
    earlier_decisions,
    planned_without,
    subgroup_sizes,
)
from seqstan.monitoring.history import History, stages_of
from seqstan.monitoring.schedule import Stage, completed, still_planned
from seqstan.report.base import judged
from seqstan.results.records import AnalysisRecord
from seqstan.simulation.job import Job

Arms = str | Sequence[str] | None
_REASONS = {"failure": "dropped", "dropped": "dropped", "success": "succeeded"}
_REASONS |= {"succeeded": "succeeded", "inconclusive": "dropped", "left": "dropped"}


@dataclass(frozen=True)
class Asked:
    """What the user has said of this analysis, by the arguments of `analyze`."""

    analysis: int | None = None
    extra: bool = False
    overrun: bool = False
    planned_thresholds: bool = False
    dropped: Arms = None
    succeeded: Arms = None
    kept: Arms = None


@dataclass(frozen=True)
class Placement:
    """The present `stage`, after those `held`, and the analysis that it `replaces`, if any.

    It replaces one that it repeats, or the stop that it `overruns`. `left` is as in `TrialState`,
    and the arms that `went_on` did so against a failure rule that does not bind.
    """

    held: list[Stage]
    stage: Stage
    left: dict[str, str]
    replaces: AnalysisRecord | None = None
    overruns: bool = False
    went_on: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def number(self) -> int:
        return number_of([*self.held, self.stage])


def number_of(stages: Sequence[Stage]) -> int:
    """The last one's number. Each added analysis moves the design's later ones up by one."""
    return completed(stages) + sum(stage.added for stage in stages)


def place(job: Job, history: History, data: Enrolled, file: TrialData, asked: Asked) -> Placement:
    """Raises InputError for data that are older than the record's, or whose place is in doubt."""
    standing, latest = history.standing, history.latest
    _check_flags(job, history, asked)
    repeats = overruns = False
    if latest:
        last = standing[-1]
        is_named = asked.analysis == last["analysis"]
        is_same = data.size == latest["n"] and not (asked.analysis or asked.extra or asked.overrun)
        repeats = is_named or (is_same and latest is last)
        overruns = not repeats and (asked.overrun or _has_ended(last) or latest is not last)
        check_newer(history, data, file, is_named, job)
        if overruns and (asked.analysis or asked.extra):
            raise InputError(
                f"The trial ended at analysis {last['analysis']}. Leave out --analysis and --extra "
                f"for data that overran it, or give --analysis {last['analysis']} to correct it."
            )
    replaced = standing[-1] if repeats or overruns else None
    before = standing[:-1] if replaced else standing
    left, went_on = earlier_leavers(job, before, replaced, asked)
    held, size = stages_of(before), _design_size(job, data, left)
    stage = Stage(job.spec.analyses.number - 1, size, _by_arm(job, data))
    is_closed = bool(before) and before[-1]["decision"] == "stop_enrolment"
    if held and size <= held[-1].size and not is_closed:
        raise InputError(
            f"The arms in the trial have no more {job.spec.analyses.unit} than at analysis "
            f"{before[-1]['analysis']}, so this cannot be a later one. Give the latest data."
        )
    warnings: list[str] = []
    if replaced and repeats:
        own = stages_of(standing)[-1]
        used = own.used if size == own.size else {}
        stage = replace(stage, like=own.like, added=own.added, used=used)
        if data.size != replaced["n"] or _follow_up(file.columns) > _follow_up(history.patients):
            warnings.append(
                f"This takes the place of analysis {replaced['analysis']}, with other amounts of "
                "data. The error rates hold only if it is a correction, and not a second look."
            )
    elif not (overruns or is_closed):
        stage = _next_stage(job, held, stage, data, asked)
        warnings += _departures(job, held, stage, data, asked)
    warnings += still_growing(job, before, data, left)
    return Placement(held, stage, left, replaced, overruns, went_on, warnings)


def _check_flags(job: Job, history: History, asked: Asked) -> None:
    latest, number = history.latest, asked.analysis
    if sum(map(bool, (number is not None, asked.extra, asked.overrun))) > 1:
        raise InputError("--analysis, --extra and --overrun each say what this is. Keep one.")
    if asked.planned_thresholds and latest and not history.keeps_planned_thresholds:
        raise InputError(
            "--planned-thresholds: that choice is made at a trial's first analysis, and this "
            "trial's thresholds follow its actual sizes. Leave the option out."
        )
    decision = history.standing[-1]["decision"] if latest else "continue"
    if asked.overrun and decision in ("continue", "stop_enrolment"):
        raise InputError("--overrun: the record shows no stop that these data could have overrun.")
    if asked.extra and (job.spec.analyses.number == 1 or decision == "stop_enrolment"):
        raise InputError("--extra: there is no interim analysis here whose rules it could take.")
    if number is not None:
        first, last = 1, job.spec.analyses.number
        if latest:
            first, last = history.standing[-1]["analysis"], history.standing[-1]["analyses"]
        is_whole = isinstance(number, Integral) and not isinstance(number, bool)
        if not (is_whole and first <= number <= last):
            settled = " Later analyses have built on the earlier ones." if first > 1 else ""
            raise InputError(
                f"--analysis {number}: give a whole number from {first} to {last}.{settled}"
            )
        if decision == "stop_enrolment" and first < number < last:
            raise InputError(f"--analysis {number}: enrolment has stopped, so the next is {last}.")


def _has_ended(record: AnalysisRecord) -> bool:
    """Whether it stopped the trial in a way that no committee can overrule."""
    if record["decision"] != "failure" or record["analysis"] == record["analyses"]:
        return record["decision"] not in ("continue", "stop_enrolment")
    return any(arm["failure"]["binding"] for arm in judged(record).values() if arm["failure"])


def check_newer(
    history: History, data: Enrolled, file: TrialData, is_named: bool, job: Job
) -> None:
    """Only a correction that `is_named` as one may have less in it than the last file had."""
    latest, count = history.latest, job.spec.analyses.unit
    assert latest is not None
    last = history.standing[-1]["analysis"]
    for record in history.records:
        if record["data"]["sha256"] == file.record["sha256"] and record["analysis"] < last:
            raise InputError(
                f"These are the very data of analysis {record['analysis']}, and the trial has "
                f"since had analysis {last}. Give the latest data."
            )
    was = history.standing[-2:-1] if is_named else [latest]
    for record in was:
        follow_up = _follow_up(history.patients) if record is latest else 0
        lacks = {
            f"{data.size} {count}, against {record['n']}": data.size < record["n"],
            "less follow-up": data.size == record["n"] and _follow_up(file.columns) < follow_up,
        }
        for what in (what for what, applies in lacks.items() if applies):
            raise InputError(
                f"These data are older than those of analysis {record['analysis']}: they have "
                f"{what}. Give the latest data."
                + ("" if is_named else f" If they correct it, give --analysis {last}.")
            )


def _follow_up(columns: Mapping[str, Array]) -> float:
    """How much the data hold: their time on study, or else their filled cells."""
    if "time" in columns and "event" in columns:
        return float(np.float32(np.nansum(columns["time"])))  # whatever the order of the rows
    return sum(int(np.sum(~np.isnan(v))) for k, v in columns.items() if k != "dropped_out")


def earlier_leavers(
    job: Job, before: Sequence[AnalysisRecord], replaced: AnalysisRecord | None, asked: Asked
) -> tuple[dict[str, str], list[str]]:
    """Why each arm has left, and the arms that go on although the last analysis dropped them."""
    last, spec = before[-1] if before else None, job.spec
    decisions = {name: arm["decision"] for name, arm in judged(last).items()} if last else {}
    failed = [name for name, decision in decisions.items() if decision == "failure"]
    kept = [asked.kept] if isinstance(asked.kept, str) else list(asked.kept or ())
    for arm in kept:
        if arm not in failed:
            raise InputError(f"--kept {arm}: the last analysis dropped no such arm.")
        if spec.failure and spec.failure.binding:
            raise InputError(f"--kept {arm}: the futility rule is binding, so that arm has left.")
    given = earlier_decisions(spec, asked.dropped, asked.succeeded)
    if given and not last:
        raise InputError(
            "--dropped and --succeeded name arms that left at an earlier analysis, and the record "
            "has none. Enter the trial's analyses in their order."
        )
    if replaced and not (kept or given):  # what was said of it then still holds
        was = {name: arm["decision"] for name, arm in judged(replaced).items()}
        given = {name: each for name, each in was.items() if each in ("dropped", "succeeded")}
        kept = failed
    elif last and last["decision"] == "failure" and not kept:  # the whole trial has gone on
        kept = failed
    left = {k: _REASONS[v] for k, v in decisions.items() if v in _REASONS and k not in kept}
    for arm, reason in given.items():
        if reason != left.setdefault(arm, "dropped"):
            raise InputError(f"--{reason} {arm}: the record does not show that.")
    if left:
        earlier_decisions(
            spec, *([k for k in left if left[k] == r] for r in ("dropped", "succeeded"))
        )
    return left, [arm for arm in failed if arm not in left]


def _design_size(job: Job, data: Enrolled, left: Mapping[str, str]) -> int:
    """The size at which a trial that has lost no places would have as much in the other arms."""
    sizes, without = job.spec.analyses.sizes_at(job.n), planned_without(job, left, data.arms)
    if without == sizes or job.spec.analyses.count == "events":
        return round(data.size * sizes[-1] / without[-1])
    if job.spec.compares != "arms":
        return round(
            np.interp(data.size, [0, *without], [0, *sizes]) * max(data.size / without[-1], 1)
        )
    staying = [arm for arm in job.model.arms if arm not in left]
    planned = [sum(each[arm] for arm in staying) for each in planned_places(job)]
    size = sum(data.size_by_arm[arm] for arm in staying)
    return round(np.interp(size, [0, *planned], [0, *sizes]) * max(size / planned[-1], 1))


def _by_arm(job: Job, data: Enrolled) -> tuple[int, ...] | None:
    """Each arm's size, where no outcome can have had a say in it."""
    analyses = job.spec.analyses
    if (
        len(job.spec.comparison_names) > 1
        or analyses.adaptive
        or analyses.count in ("events", "time")
    ):
        return None
    return tuple(data.size_by_arm[arm] for arm in job.model.arms)


def _next_stage(job: Job, held: list[Stage], stage: Stage, data: Enrolled, asked: Asked) -> Stage:
    """The stage of an analysis that follows those held."""
    sizes, count = job.spec.analyses.sizes_at(job.n), job.spec.analyses.unit
    last, added = len(sizes) - 1, sum(each.added for each in held)
    like: int | None = None
    if asked.analysis:
        like = asked.analysis - 1 - added
    elif not asked.extra:
        like = _by_size(job, held, stage.size, data)
    if like != last and stage.size >= sizes[-1]:
        raise InputError(
            f"The data have {data.size} {count}, which is all that the design plans, so this is "
            f"its last analysis. Give --analysis {last + 1 + added}."
        )
    if like is None:
        nearest = int(np.abs(np.array(sizes[:-1]) - stage.size).argmin())
        return replace(stage, like=nearest, added=True)
    return replace(stage, like=like)


def _by_size(job: Job, held: list[Stage], size: int, data: Enrolled) -> int | None:
    """The design's analysis that a size stands for, or None if it can only be an added one."""
    sizes, added = job.spec.analyses.sizes_at(job.n), sum(each.added for each in held)
    ahead = still_planned(job, held)
    # An analysis is within reach in the last third of the way from the one planned before it.
    reached = [s for s in ahead if 3 * size >= (0, *sizes)[s.like] + 2 * s.size]
    is_close = bool(held) and 3 * size <= 2 * held[-1].size + ahead[0].size
    if size >= sizes[-1] or len(sizes) == 1:
        return len(sizes) - 1
    if not is_close:
        if len(ahead) == 1:
            return ahead[0].like if reached else None
        if reached and reached[-1] is not ahead[-1]:
            return reached[-1].like
        if not reached and (not held or all(rule.spending for rule in job.spec.rules.values())):
            return ahead[0].like
    likely = reached[-2:] or ahead[:1]
    options = [f"--analysis {each.like + 1 + added}" for each in likely]
    repeat = [f"--analysis {number_of(held)} to repeat the last one"] if is_close else []
    planned = ", ".join(f"analysis {s.like + 1 + added} at {s.size}" for s in likely)
    raise InputError(
        f"The data have {data.size} {job.spec.analyses.unit}, and the design plans {planned}. Say "
        f"which analysis this is: {', '.join([*repeat, *options])}, or --extra for an added one."
    )


def _departures(
    job: Job, held: list[Stage], stage: Stage, data: Enrolled, asked: Asked
) -> Iterator[str]:
    sizes, count = job.spec.analyses.sizes_at(job.n), job.spec.analyses.unit
    number, done = number_of([*held, stage]), completed(held)
    if stage.added and not asked.extra:
        yield (
            f"With {data.size} {count} this counts as an added interim analysis, and not as the "
            "last. An analysis at which the trial is to end must be named with --analysis."
        )
    if not stage.added and stage.like > done:
        first = "" if held else " If it was held, start a new folder and enter its data first."
        yield (
            f"The record has no analysis near {sizes[done]} {count}, where the design plans one. "
            f"It counts as skipped, so that it spent no error.{first}"
        )
    if stage.like == len(sizes) - 1 and stage.size < sizes[-1]:
        yield (
            f"Analysis {number} is the last, with {data.size} {count}, which is short of the "
            "plan. The decision holds only if the trial ends here, for a reason that owes nothing "
            "to its outcomes."
        )


def still_growing(
    job: Job, before: Sequence[AnalysisRecord], data: Enrolled, left: Mapping[str, str]
) -> Iterator[str]:
    """Warn of a comparison that was dropped last time, and has since gained as if it had stayed."""
    if not left:
        return
    spec, last = job.spec, before[-1]
    if spec.subgroups:
        gains = subgroup_sizes(data.arms) - subgroup_sizes(last["arms"])
    else:
        gains = Counter(
            {k: patients_of(v) - patients_of(last["arms"][k]) for k, v in data.arms.items()}
        )

    def groups(names: Collection[str]) -> Collection[str]:
        return names if spec.subgroups else closed_arms(spec, names)

    others = [gain for group, gain in gains.items() if gain and group not in groups(left)]
    for name in (name for name in left if judged(last)[name]["decision"] == "failure"):
        own = [gains[group] for group in groups([name])]
        if own and min(own) > max(2, np.mean(others or 0) / (4 if spec.subgroups else 2)):
            what = {"arms": "arm", "subgroups": "subgroup"}.get(spec.compares, "comparison")
            yield (
                f"The {name} {what} was dropped at analysis {last['analysis']}, and has since "
                f"gained {sum(own)} patients. If it was kept in the trial, give --kept {name}."
            )
