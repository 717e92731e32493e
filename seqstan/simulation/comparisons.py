"""Comparisons that share a surrogate, and the rows of its tables.

With one comparison a row is a data set. With several it is a *question*: one *subject* of a data
set, which is an arm, a subgroup or a comparison that the user has named.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from seqstan.arrays import SCRAMBLER, Array, distinct_keys
from seqstan.models import calls
from seqstan.models.shared.arms import TREATMENT
from seqstan.models.shared.comparisons import Question
from seqstan.scales import from_scale
from seqstan.simulation.arm_features import (
    ArmSummaries,
    comparison_features,
    lead_features,
    pooled_features,
)
from seqstan.simulation.base import Kind, Subject
from seqstan.simulation.features import Description, describe, described
from seqstan.simulation.job import Job
from seqstan.simulation.policies import is_separable
from seqstan.simulation.repeats import arm_keys, data_set_keys
from seqstan.spec import Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.criteria import Hypothesis
from seqstan.trial.patients import Patients
from seqstan.trial.stages import concurrent_with, latest_arms, only


class Group(NamedTuple):
    """The subjects, by their positions in `arms`, whose questions of one `kind` share tables.

    Where arms share no parameter, that job's model has one of them alone, with any control.
    """

    kind: Kind
    arms: tuple[int, ...]
    job: Job

    @property
    def is_alone(self) -> bool:
        return self.job.whole is not None

    def question(self, arm: int, competing: Array, ahead: Array) -> Question | None:
        """What is asked of that subject, from one trial's arguments of `describe_questions`."""
        if has_one_question(self.job) and not ahead.size:
            return None
        if self.is_alone:
            ahead = ahead[:, _pair(self.job, np.array([arm]))[0]]
        final, enrolled = map(tuple, ahead.tolist() or [(), ()])
        if self.is_alone:
            return Question(0, (), final, enrolled)
        marked = tuple(np.flatnonzero(competing).tolist())
        rivals = tuple(r for r in marked if r != arm) if self.kind == "best" else ()
        question = Question(arm, rivals, final, enrolled)
        if self.kind == "pooled" or (self.job.spec.subgroups and ahead.size):
            return question._replace(subgroups=marked, pools=self.kind == "pooled")
        return question


def has_one_question(job: Job) -> bool:
    """Whether a data set is asked only one thing, and so has the model's own features."""
    spec = (job.whole or job).spec
    is_one_arm = len(spec.comparison_names) == 1 and spec.compares == "arms"
    return is_one_arm and not (spec.analyses.adaptive or spec.hypothesis.best)


def needs_ends(job: Job) -> bool:
    """Whether a prediction is told the sizes that its futures end with, or finds them itself."""
    return not has_one_question(job) or job.hides_places or job.spec.controls == "concurrent"


def kinds_of(spec: Spec, steered: bool, reported: bool) -> tuple[Kind, ...]:
    """The kinds of question that a simulation asks. One that is `reported` also estimates delta."""
    if spec.hypothesis.best:
        return ("delta", "best") if reported or len(spec.regions) > 1 else ("best",)
    if spec.pools:
        return ("delta", "pooled")
    return ("delta", "best") if steered and spec.analyses.adaptive else ("delta",)


@lru_cache(maxsize=8)
def groups_of(job: Job) -> list[Group]:
    """The groups that read a delta, and then those that rank the arms or pool the subgroups."""
    model, spec = job.model, job.spec
    if has_one_question(job):
        return [Group("delta", (model.arms.index(model.compared[0]),), job)]
    asked: list[tuple[Kind, str]] = [("delta", arm) for arm in model._delta_entries]
    if spec.hypothesis.best or spec.analyses.adaptive:
        asked += [("best", arm) for arm in model.arms]
    alike: dict[tuple[Kind, str], list[str]] = {}
    for kind, arm in asked:
        apart = arm if arm == CONTROL or not model.exchangeable else ""
        traits = f"{apart} {model.priors.get(arm)} {spec.comparisons.get(arm)}"
        alike.setdefault((kind, traits), []).append(arm)
    ranking = replace(job, spec=_ranking_spec(spec))
    groups = [
        Group(
            kind,
            tuple(map(model._asked_about.index, arms)),
            ranking if kind == "best" else _delta_job(job, arms[0]),
        )
        for (kind, _), arms in alike.items()
    ]
    if spec.pools:
        pooling = replace(job, spec=spec.model_copy(update={"failure": None}))
        groups.append(Group("pooled", tuple(range(len(model._asked_about))), pooling))
    return groups


def subject_of(job: Job, group: Group) -> Subject:
    """What the group's tables are about, in the terms of the job's policy."""
    spec, names = job.spec, [job.model._asked_about[arm] for arm in group.arms]
    judged = tuple(
        spec.comparison_names.index(n) if n in spec.comparison_names else -1 for n in names
    )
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
    plain = {"allocation": None, "randomization": "blocked", "controls": None}
    plan = spec.analyses.model_copy(update=plain)
    scenarios = {
        name: {TREATMENT: values[arm]}
        | {k: v for k, v in values.items() if k not in model.compared}
        for name, values in spec.scenarios.items()
    }
    spec = spec.model_copy(update={"analyses": plan, "scenarios": scenarios, "platform": None})
    return replace(job, model=alone, spec=spec, whole=job)


def _pair(job: Job, arm: Array) -> Array:
    """For each of those arms, its position and any control's among the whole design's arms."""
    assert job.whole is not None
    control = [i for i, name in enumerate(job.whole.model.arms) if name == CONTROL]
    return np.column_stack([arm, *(np.full(len(arm), each) for each in control)])


def seen_alone(job: Job, patients: Patients, trial: Array, arm: Array) -> Patients:
    """From sums by arm, the data set of each arm with the control, for a job that fits it alone."""
    rows = _pair(job, arm)
    cells = trial[:, np.newaxis] * patients.size + rows
    columns = {name: values.take(cells) for name, values in patients.items()}
    return Patients(job.model.arms, columns | {"arm": np.arange(rows.shape[1])})


def seen_for(job: Job, patients: Patients, arm: Array) -> Patients:
    """The data from which each trial's question about its `arm` is answered. `job` is its group's.

    The arms that compete to be the best have the controls of any of them.
    """
    whole = job.whole or job
    if whole.spec.controls == "concurrent":
        own = arm[:, np.newaxis] == np.arange(len(patients.arms))
        if job.spec.hypothesis.best:
            own = latest_arms(patients) & [name != CONTROL for name in patients.arms]
        patients = only(patients, concurrent_with(patients, own), whole.model.grouped)
    return calls.as_read(whole.model, patients)


def describe_questions(
    groups: list[Group], patients: Patients, asked: Array, competing: Array, ahead: Array
) -> list[Description]:
    """For each group, a description with an entry for each trial and each of the group's subjects.

    Those that are `asked` about, and those `competing` to be the best or to be pooled, have shape
    (trials, subjects). `ahead` has shape (trials, kinds of prediction, arms): the places that
    futures add.
    """
    whole = groups[0].job.whole or groups[0].job
    if not (has_own_data := whole.spec.controls == "concurrent"):
        patients = calls.as_read(whole.model, patients)
        if len(groups) == 1 and has_one_question(whole) and asked[:, groups[0].arms].all():
            return [_of_the_only_comparison(groups[0].job, patients, ahead)]
    kept = np.flatnonzero(asked.any(axis=1))
    if len(kept) < len(asked):
        patients, competing, ahead = patients.select(kept), competing[kept], ahead[kept]
    shared = _Data(patients, competing, ahead)
    found, has_rivals = [], competing.sum(axis=1, keepdims=True) > 1
    for group in groups:
        own = asked[kept][:, group.arms] & (has_rivals | (group.kind != "best"))
        (trial, position), job = np.nonzero(own), group.job
        arm, data, row = np.array(group.arms)[position], shared, trial
        if has_own_data and trial.size:
            seen = seen_for(job, patients.select(trial), arm)
            data, row = _Data(seen, competing[trial], ahead[trial]), np.arange(len(trial))
        if not trial.size:
            description = Description.empty()
        elif has_one_question(job):
            description = _of_the_only_comparison(job, data.patients.select(row), data.ahead[row])
        elif group.is_alone:
            description = _of_one_comparison(job, data, row, arm)
        else:
            description = _of_all_arms(job, data, row, arm, group.kind == "pooled")
        width = len(group.arms)
        found.append(description.placed(kept[trial] * width + position, len(asked) * width))
    return found


@dataclass
class _Data:
    """Some trials' arguments of `describe_questions`, with what all their groups read of them."""

    patients: Patients
    competing: Array
    ahead: Array
    _read: tuple[Array, ArmSummaries] | None = None

    @classmethod
    def asked(cls, job: Job, patients: Patients, question: Question) -> "_Data":
        """Data sets that are all asked one question, and need no futures."""
        marked = [question.arm, *question.rivals, *question.subgroups]
        competing = np.isin(np.arange(len(job.model._asked_about)), marked)
        trials = patients.shape[0]
        return cls(patients, np.tile(competing, (trials, 1)), np.empty((trials, 0, 0), int))

    def keys_and_summaries(self, job: Job) -> tuple[Array, ArmSummaries]:
        self._read = self._read or (
            data_set_keys(job, self.patients),
            ArmSummaries.of(job, self.patients),
        )
        return self._read


def describe_futures(job: Job, futures: Patients, question: Question | None) -> Description:
    """Describe the ends of a trial, each asked what its interim was."""
    if question is None or has_one_question(job):
        return describe(job, futures)
    if job.whole:
        return _with_sizes(describe(job, futures), futures["count"])
    trial, data = np.arange(futures.shape[0]), _Data.asked(job, futures, question)
    return _of_all_arms(job, data, trial, np.full(len(trial), question.arm), question.pools)


def features_of_one(job: Job, trial: Patients, question: Question | None) -> Array:
    """The features that one data set's posterior probability is regressed on."""
    patients = trial.repeated(1)
    if question is None or has_one_question(job):
        return describe(job, patients).features[0]
    asked = np.zeros(1, int), np.array([question.arm]), question.pools
    return _of_all_arms(job, _Data.asked(job, patients, question), *asked).features[0]


def _ends(job: Job, patients: Patients, ahead: Array) -> Array:
    """The places that the futures end with."""
    return ahead + job.places_in(patients)[:, np.newaxis] if ahead.size else ahead


def _of_the_only_comparison(job: Job, patients: Patients, ahead: Array) -> Description:
    if not ahead.size:
        return describe(job, patients)
    own = _ends(job, patients, ahead).reshape(len(ahead), -1)
    keys = _mixed(data_set_keys(job, patients), own)
    return _with_sizes(described(job, patients, keys), np.hstack([patients.by_arm(), own]))


def _of_one_comparison(job: Job, data: _Data, trial: Array, arm: Array) -> Description:
    seen = seen_alone(job, data.patients, trial, arm)
    ahead = data.ahead[trial[:, np.newaxis], :, _pair(job, arm)]
    own = (ahead + seen["count"][..., np.newaxis]).reshape(len(trial), -1)
    keys = _mixed(data_set_keys(job, seen), own)
    return _with_sizes(described(job, seen, keys), np.hstack([seen["count"], own]))


def _with_sizes(description: Description, sizes: Array) -> Description:
    logs = np.log(sizes[description.first] + 0.5, dtype=np.float32)
    return replace(description, features=np.hstack([description.features, logs]))


def _of_all_arms(job: Job, data: _Data, trial: Array, arm: Array, pools: bool) -> Description:
    (trial_keys, found), best = data.keys_and_summaries(job), job.spec.hypothesis.best
    competing, ends = data.competing, _ends(job, data.patients, data.ahead)
    trial_keys = _mixed(trial_keys, competing if best or pools else ends.reshape(len(ends), -1))
    if predicts_subgroups := bool(job.spec.subgroups and ends.size):
        trial_keys = _mixed(trial_keys, competing)
    subjects = arm * (not pools)  # all the subgroups of one pool ask the same
    if job.model._kinds_of_arm and not best and len(job.estimands) == 1:
        # Arms of one kind may swap their data, so a question is its arm's and the set of them all.
        added = {f"end {k}": own for k, own in enumerate(ends.swapaxes(0, 1))}
        by_arm = arm_keys(data.patients.with_columns(added), job.model._kinds_of_arm)
        trial_keys, subjects = by_arm.sum(axis=1), by_arm[trial, arm]
    keys, first, row = distinct_keys(_mixed(trial_keys[trial], subjects[:, np.newaxis]))
    trial, arm = trial[first], arm[first]
    if best:
        features = lead_features(job, found, trial, arm, competing)
    elif pools:
        features = pooled_features(job, found, trial, competing)
    else:
        features = comparison_features(job, found, trial, arm)
    for sizes in ends.swapaxes(0, 1):
        # What is still to come, for the arm itself, the control and all arms together.
        now = data.patients.by_arm() if job.model._named_comparisons else found.sizes
        growth = (sizes + 0.5) / (now + 0.5)
        if predicts_subgroups:
            shares = np.array([*job.model._subgroup_shares.values()])
            added = (sizes - now).sum(axis=1)[trial] * shares[arm] / (competing[trial] @ shares)
            columns = [1 + added / (4 * found.sizes[trial, arm] + 0.5)]
        elif job.model._named_comparisons:
            columns = [growth[trial]]
        else:
            columns = [growth[trial, arm], growth[trial][:, np.equal(job.model.arms, CONTROL)]]
        features = np.hstack([features, np.log(np.column_stack([*columns, growth.mean(1)[trial]]))])
    features[~np.isfinite(features).all(axis=1)] = np.nan
    return Description(
        keys, features.astype(np.float32), np.empty((len(keys), 0), np.int32), first, row
    )


def _mixed(keys: Array, numbers: Array) -> Array:
    for column in numbers.T:
        keys = (keys ^ (keys >> np.uint64(31))) * SCRAMBLER + column.astype(np.uint64)
    return keys
