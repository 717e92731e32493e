"""Comparisons that share a surrogate, and the rows of its tables.

With one comparison a row is a data set. With several it is a *question*: one arm of a data set.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array, distinct_keys
from seqstan.models.shared.arms import TREATMENT
from seqstan.models.shared.comparisons import Question
from seqstan.scales import from_scale
from seqstan.simulation.arm_features import ArmSummaries, comparison_features, lead_features
from seqstan.simulation.base import Kind, Subject
from seqstan.simulation.features import Description, describe, described
from seqstan.simulation.job import Job
from seqstan.simulation.policies import is_separable
from seqstan.simulation.repeats import data_set_keys
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import Hypothesis
from seqstan.trial.patients import Patients

_ODD = np.uint64(0x9E3779B97F4A7C15)


class Group(NamedTuple):
    """The `arms`, by position, whose questions of one `kind` share tables, and their `job`.

    Where arms share no parameter, that job's model has one of them alone, with any control.
    """

    kind: Kind
    arms: tuple[int, ...]
    job: Job

    @property
    def is_alone(self) -> bool:
        return self.job.whole is not None

    def question(self, arm: int, competing: Array, ends: Array) -> Question | None:
        """What is asked of that arm. `ends` are one trial's, as `describe_questions` takes them."""
        if has_one_question(self.job) and not ends.size:
            return None
        if self.is_alone:
            ends = ends[:, _pair(self.job, np.array([arm]))[0]]
            return Question(0, (), *map(tuple, ends.tolist()))
        rivals = np.flatnonzero(competing).tolist() if self.kind == "best" else []
        return Question(arm, tuple(r for r in rivals if r != arm), *map(tuple, ends.tolist()))


def has_one_question(job: Job) -> bool:
    """Whether a data set is asked only one thing, and so has the model's own features."""
    spec = (job.whole or job).spec
    return len(spec.judged_arms) == 1 and not (spec.analyses.adaptive or spec.hypothesis.best)


def needs_ends(job: Job) -> bool:
    """Whether a prediction is told the sizes that its futures end with, or finds them itself."""
    return not has_one_question(job) or job.hides_places


def kinds_of(spec: Spec, steered: bool, reported: bool) -> tuple[Kind, ...]:
    """The kinds of question that a simulation asks. One that is `reported` also estimates delta."""
    if spec.hypothesis.best:
        return ("delta", "best") if reported or len(spec.regions) > 1 else ("best",)
    return ("delta", "best") if steered and spec.analyses.adaptive else ("delta",)


@lru_cache(maxsize=8)
def groups_of(job: Job) -> list[Group]:
    """The groups that read an arm's delta, and then those that rank the arms."""
    model, spec = job.model, job.spec
    if has_one_question(job):
        return [Group("delta", (model.arms.index(model.compared[0]),), job)]
    asked: list[tuple[Kind, str]] = [("delta", arm) for arm in model.compared]
    if spec.hypothesis.best or spec.analyses.adaptive:
        asked += [("best", arm) for arm in model.arms]
    alike: dict[tuple[Kind, str], list[str]] = {}
    for kind, arm in asked:
        apart = arm if arm == CONTROL or not model.exchangeable else ""
        traits = f"{apart} {model.priors.get(arm)} {spec.comparisons.get(arm)}"
        alike.setdefault((kind, traits), []).append(arm)
    ranking = replace(job, spec=_ranking_spec(spec))
    return [
        Group(
            kind,
            tuple(map(model.arms.index, arms)),
            ranking if kind == "best" else _delta_job(job, arms[0]),
        )
        for (kind, _), arms in alike.items()
    ]


def subject_of(job: Job, group: Group) -> Subject:
    """What the group's tables are about, in the terms of the job's policy."""
    spec, names = job.spec, [job.model.arms[arm] for arm in group.arms]
    judged = tuple(spec.judged_arms.index(n) if n in spec.judged_arms else -1 for n in names)
    own = spec.comparisons.get(names[0])
    last = own and own.success and float(logit(np.ravel(own.success)[-1]))
    return Subject(group.kind, judged, last or None)


def _ranking_spec(spec: Spec) -> Spec:
    """The spec whose one posterior probability is an arm's chance of being the best."""
    best = spec.hypothesis.best or ("lowest" if spec.hypothesis.lower is None else "highest")
    success = spec.success.model_copy(update={"all_of": (), "any_of": ()})
    changes = {"hypothesis": Hypothesis(best=best), "success": success, "failure": None}
    return spec.model_copy(update=changes | {"comparisons": {}})


def _delta_job(job: Job, arm: str) -> Job:
    model, spec, hypothesis = job.model, job.spec, job.spec.hypothesis_of(arm)
    if hypothesis.best:  # no rule reads this bound, but the estimates come with its fits
        hypothesis = Hypothesis(lower=float(from_scale(model.delta_scale, np.zeros(()))))
    spec = spec.model_copy(update={"hypothesis": hypothesis})
    alone = model.one_comparison(arm)
    if not (alone and job.features == "summaries" and is_separable(spec, model)):
        return replace(job, spec=spec)
    plan = spec.analyses.model_copy(update={"allocation": None, "randomization": "blocked"})
    scenarios = {
        name: {TREATMENT: values[arm]}
        | {k: v for k, v in values.items() if k not in model.compared}
        for name, values in spec.scenarios.items()
    }
    spec = spec.model_copy(update={"analyses": plan, "scenarios": scenarios})
    return replace(job, model=alone, spec=spec, whole=job)


def _pair(job: Job, arm: Array) -> Array:
    """For each of those arms, its position and any control's among the whole design's arms."""
    assert job.whole is not None
    control = [i for i, name in enumerate(job.whole.model.arms) if name == CONTROL]
    return np.column_stack([arm, *(np.full(len(arm), each) for each in control)])


def seen_alone(job: Job, patients: Patients, trial: Array, arm: Array) -> Patients:
    """From sums by arm, the data set of each arm with the control, for a job that fits it alone."""
    rows = _pair(job, arm)
    columns = {name: values[trial[:, np.newaxis], rows] for name, values in patients.items()}
    return Patients(job.model.arms, columns | {"arm": np.arange(rows.shape[1])})


def describe_questions(
    groups: list[Group], patients: Patients, asked: Array, competing: Array, ends: Array
) -> list[Description]:
    """For each group, a description with an entry for each trial and each of the group's arms.

    The arms that are `asked` about, and those `competing` to be the best, have shape (trials,
    arms). `ends` has shape (trials, kinds of prediction, arms): the patients that futures end with.
    """
    if len(groups) == 1 and has_one_question(groups[0].job) and asked[:, groups[0].arms].all():
        return [_of_the_only_comparison(groups[0].job, patients, ends)]
    kept = np.flatnonzero(asked.any(axis=1))
    if len(kept) < len(asked):
        patients, competing, ends = patients.select(kept), competing[kept], ends[kept]
    of_all_arms = lru_cache(1)(
        lambda: (data_set_keys(job, patients), ArmSummaries.of(job, patients))
    )
    found, has_rivals = [], competing.sum(axis=1, keepdims=True) > 1
    for group in groups:
        own = asked[kept][:, group.arms] & (has_rivals | (group.kind == "delta"))
        (trial, position), job = np.nonzero(own), group.job
        arm = np.array(group.arms)[position]
        if not trial.size:
            description = Description.empty()
        elif has_one_question(job):
            description = _of_the_only_comparison(job, patients.select(trial), ends[trial])
        elif group.is_alone:
            description = _of_one_comparison(job, patients, trial, arm, ends)
        else:
            description = _of_all_arms(job, *of_all_arms(), trial, arm, competing, ends)
        width = len(group.arms)
        found.append(description.placed(kept[trial] * width + position, len(asked) * width))
    return found


def describe_futures(job: Job, futures: Patients, question: Question | None) -> Description:
    """Describe the ends of a trial, each asked what its interim was."""
    if question is None or has_one_question(job):
        return describe(job, futures)
    keys = data_set_keys(job, futures)
    if job.whole:
        return _with_sizes(described(job, futures, keys), futures["count"])
    trial, arm = np.arange(len(keys)), np.full(len(keys), question.arm)
    nothing = np.empty((len(keys), 0, 0), int)
    return _of_all_arms(job, keys, ArmSummaries.of(job, futures), trial, arm, nothing, nothing)


def features_of_one(job: Job, trial: Patients, question: Question | None) -> Array:
    """The features that one data set's posterior probability is regressed on."""
    patients = trial.repeated(1)
    if question is None or has_one_question(job):
        return describe(job, patients).features[0]
    competing = np.isin(np.arange(len(trial.arms)), [question.arm, *question.rivals])[np.newaxis]
    asked = np.zeros(1, int), np.array([question.arm]), competing, np.empty((1, 0, 0), int)
    found = ArmSummaries.of(job, patients)
    return _of_all_arms(job, np.zeros(1, np.uint64), found, *asked).features[0]


def _of_the_only_comparison(job: Job, patients: Patients, ends: Array) -> Description:
    if not ends.size:
        return describe(job, patients)
    own = ends.reshape(len(ends), -1)
    keys = _mixed(data_set_keys(job, patients), own)
    return _with_sizes(described(job, patients, keys), np.hstack([patients.by_arm(), own]))


def _of_one_comparison(
    job: Job, patients: Patients, trial: Array, arm: Array, ends: Array
) -> Description:
    seen = seen_alone(job, patients, trial, arm)
    own = ends[trial[:, np.newaxis], :, _pair(job, arm)].reshape(len(trial), -1)
    keys = _mixed(data_set_keys(job, seen), own)
    return _with_sizes(described(job, seen, keys), np.hstack([seen["count"], own]))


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
    ends: Array,
) -> Description:
    best = job.spec.hypothesis.best
    trial_keys = _mixed(trial_keys, competing if best else ends.reshape(len(ends), -1))
    keys, first, row = distinct_keys(_mixed(trial_keys[trial], arm[:, np.newaxis]))
    trial, arm = trial[first], arm[first]
    if best:
        features = lead_features(job, found, trial, arm, competing)
    else:
        features = comparison_features(job, found, trial, arm)
    for sizes in ends.swapaxes(0, 1):
        # What is still to come, for the arm itself, the control and all arms together.
        ahead = (sizes + 0.5) / (found.sizes + 0.5)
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
