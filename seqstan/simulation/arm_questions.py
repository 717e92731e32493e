"""With several arms, a table's row is a question about one arm of a data set.

The surrogate then learns, audits and refines its answers as it does those for two arms.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from seqstan.arrays import Array, distinct_keys
from seqstan.models.shared.arms import TREATMENT
from seqstan.models.shared.comparisons import Question
from seqstan.simulation.arm_features import ArmSummaries, comparison_features, lead_features
from seqstan.simulation.features import Description, described
from seqstan.simulation.job import Job
from seqstan.simulation.repeats import data_set_keys
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import Hypothesis
from seqstan.trial.patients import Patients

# Of an arm's delta, or of its chance of being the best.
Kind = Literal["delta", "best"]
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Group(NamedTuple):
    """The `arms`, by position, whose questions share a table, and the `job` that answers them.

    Where arms share no parameter, that job's model has one of them alone, with any `control`.
    """

    arms: tuple[int, ...]
    job: Job
    control: tuple[int, ...]

    @property
    def is_alone(self) -> bool:
        return not self.job.model.has_named_arms

    def question(self, arm: int, competing: Array, final: Array) -> Question:
        """`final` is empty unless it is to be continued."""
        if self.is_alone:
            return Question(
                0, (), tuple(final[[arm, *self.control]].tolist()) if len(final) else ()
            )
        rivals = np.flatnonzero(competing).tolist() if self.job.spec.hypothesis.best else []
        return Question(arm, tuple(each for each in rivals if each != arm), tuple(final.tolist()))

    def seen_by_stan(self, patients: Patients, trial: Array, arm: Array) -> Patients:
        """For a grouped model, a data set for each question."""
        if not self.is_alone:
            return patients.select(trial)
        rows = np.column_stack([arm, *(np.full(len(arm), each) for each in self.control)])
        columns = {name: values[trial[:, np.newaxis], rows] for name, values in patients.items()}
        return Patients(self.job.model.arms, columns | {"arm": np.arange(rows.shape[1])})


@lru_cache(maxsize=8)
def groups_of(job: Job, kind: Kind) -> list[Group]:
    model, spec = job.model, job.spec
    control = (model.arms.index(CONTROL),) if CONTROL in model.arms else ()
    if kind == "best" and not spec.hypothesis.best:
        ranked = Hypothesis(best="lowest" if spec.hypothesis.lower is None else "highest")
        job = replace(job, spec=spec.model_copy(update={"hypothesis": ranked, "failure": None}))
    alike: dict[tuple[str, str], list[int]] = {}
    for arm in model.arms if kind == "best" else model.compared:
        apart = arm if arm == CONTROL or not model.exchangeable else ""
        alike.setdefault((apart, str(model.priors.get(arm))), []).append(model.arms.index(arm))

    def answering(arm: int) -> Job:
        simple = kind == "delta" and job.features == "summaries"
        if (alone := model.one_comparison(model.arms[arm]) if simple else None) is None:
            return job
        plan = spec.analyses.model_copy(update={"allocation": None, "randomization": "blocked"})
        scenarios = {
            name: {TREATMENT: values[model.arms[arm]]}
            | {key: value for key, value in values.items() if key not in model.compared}
            for name, values in spec.scenarios.items()
        }
        own = spec.model_copy(update={"analyses": plan, "scenarios": scenarios})
        return replace(job, model=alone, spec=own)

    return [Group(tuple(arms), answering(arms[0]), control) for arms in alike.values()]


def questions_in(asked: Array, group: Group) -> tuple[Array, Array]:
    """The trial and the arm of each of the group's, where `asked` has shape (trials, arms)."""
    trial, position = np.nonzero(asked[:, group.arms])
    return trial, np.array(group.arms)[position]


def describe_questions(
    groups: list[Group], patients: Patients, asked: Array, finals: Array
) -> list[Description | None]:
    """By group, and None for one without any. `asked` and `finals` have a row for each trial.

    For a chance of being the best, the arms that are asked about are those that compete.
    """
    if not (wanted := asked.any(axis=1)).any():
        return [None] * len(groups)
    if not wanted.all():
        patients, asked, finals = patients.select(wanted), asked[wanted], finals[wanted]
    each = [questions_in(asked, group) for group in groups]
    if groups[0].is_alone:
        return [
            _of_one_comparison(group, patients, trial, arm, finals) if trial.size else None
            for group, (trial, arm) in zip(groups, each, strict=True)
        ]
    job = groups[0].job
    keys, found = data_set_keys(job, patients), ArmSummaries.of(job, patients)
    return [
        _of_all_arms(job, keys, found, trial, arm, asked, finals) if trial.size else None
        for trial, arm in each
    ]


def describe_futures(job: Job, futures: Patients, question: Question) -> Description:
    keys = data_set_keys(job, futures)
    if not job.model.has_named_arms:
        return _with_sizes(described(job, futures, keys), futures["count"])
    trial, arm = np.arange(len(keys)), np.full(len(keys), question.arm)
    nothing = np.empty((len(keys), 0), int)
    return _of_all_arms(job, keys, ArmSummaries.of(job, futures), trial, arm, nothing, nothing)


def _of_one_comparison(
    group: Group, patients: Patients, trial: Array, arm: Array, finals: Array
) -> Description:
    seen, final = group.seen_by_stan(patients, trial, arm), finals[trial]
    if final.size:
        final = np.column_stack([finals[trial, arm], final[:, list(group.control)]])
    keys = _mixed(data_set_keys(group.job, seen), final)
    return _with_sizes(described(group.job, seen, keys), np.hstack([seen["count"], final]))


def _with_sizes(description: Description, sizes: Array) -> Description:
    logs = np.log(sizes[description.first] + 0.5, dtype=np.float32)
    return replace(description, features=np.hstack([description.features, logs]))


def _of_all_arms(
    job: Job,
    trial_keys: Array,
    found: ArmSummaries,
    trial: Array,
    arm: Array,
    competing: Array,
    finals: Array,
) -> Description:
    best = job.spec.hypothesis.best
    trial_keys = _mixed(trial_keys, np.hstack([finals, competing]) if best else finals)
    keys, first, row = distinct_keys(_mixed(trial_keys[trial], arm[:, np.newaxis]))
    trial, arm = trial[first], arm[first]
    if best:
        features = lead_features(job, found, trial, arm, competing)
    else:
        features = comparison_features(job, found, trial, arm)
    if finals.size:
        # What is still to come, for the arm itself, the control and all arms together.
        ahead = (finals + 0.5) / (found.sizes + 0.5)
        control = ahead[trial][:, [name == CONTROL for name in job.model.arms]]
        growth = np.column_stack([ahead[trial, arm], control, ahead.mean(axis=1)[trial]])
        features = np.hstack([features, np.log(growth)])
    features[~np.isfinite(features).all(axis=1)] = np.nan
    return Description(
        keys, features.astype(np.float32), np.empty((len(keys), 0), np.int32), first, row
    )


def _mixed(keys: Array, numbers: Array) -> Array:
    for column in numbers.T:
        keys = (keys ^ (keys >> np.uint64(31))) * _ODD + column.astype(np.uint64)
    return keys
