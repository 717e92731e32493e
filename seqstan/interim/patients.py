"""A real trial's patients, from a file's columns to what the model and the course take."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.errors import InputError
from seqstan.inputs.labels import Levels
from seqstan.interim import enrolment, visit_state
from seqstan.limits import MAX_STAGES
from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_ours
from seqstan.models.visits import VisitModel, visits_of
from seqstan.simulation.job import Job
from seqstan.spec import Spec
from seqstan.spec.platform import STAGE
from seqstan.spec.subgroups import SUBGROUP
from seqstan.trial.clusters import CLUSTER, clusters_by_arm
from seqstan.trial.course import Places
from seqstan.trial.patients import Patients

_DROPPED = "dropped_out"


@dataclass(frozen=True)
class Enrolled:
    """A real trial's patients, whichever analysis this may be.

    Those with an outcome are `known` row by row, and `observed` as a simulated trial would be.
    `size` is in what the analyses count, and so is each of `size_by_arm`. `places` are the patients
    or clusters by arm, and `by_stage` has those with a row for each stage, if they have stages. The
    warnings in `unused` matter only to a prediction.
    """

    known: Patients
    observed: Patients
    pending: Patients
    size: int
    size_by_arm: dict[str, int]
    places: Places
    arms: dict[str, dict[str, Any]]
    warnings: list[str]
    unused: list[str]
    by_stage: Array | None = None

    @property
    def patients(self) -> int:
        return sum(map(patients_of, self.arms.values()))

    @property
    def at_risk(self) -> int:
        return int(self.observed["at_risk"].sum()) if "at_risk" in self.observed else 0

    @property
    def following(self) -> int:
        return self.at_risk + self.pending.size

    def unfinished(self, job: Job) -> int:
        """When patients are counted, follow-up can go on after the last of them has joined."""
        return 0 if job.spec.analyses.count in ("events", "time") else self.at_risk


def patients_of(arm: Mapping[str, Any]) -> int:
    """All who have enrolled in an arm, from its description."""
    return int(arm["patients"] + arm["pending"] + arm.get("dropouts", 0))


def places_of(arm: Mapping[str, Any]) -> int:
    """What has been randomized to an arm: its clusters, or else its patients."""
    return arm.get("clusters", patients_of(arm))


def columns_beside_outcomes(spec: Spec, model: Model) -> dict[str, Any]:
    """The arguments of `read_trial_data` that name them."""
    categories, cluster = model.covariates.categories, [CLUSTER] if spec.clusters else []
    levels = {name: Levels(each.arguments, each.labels) for name, each in categories.items()}
    optional = getattr(model, "optional_columns", (_DROPPED,) if spec.has_dropout else ())
    stage = [STAGE] if reads_stages(spec) else []
    return {
        "covariates": (*model.covariates.names, *visits_of(model)[1], *cluster, *stage),
        "labelled": levels | dict.fromkeys(cluster),
        "optional": optional,
    }


def reads_stages(spec: Spec) -> bool:
    """Whether a real trial's data must say in which stage each patient enrolled."""
    return (
        bool(spec.platform) or spec.controls != "all" or (spec.has_stages and not spec.model.name)
    )


def take_in(
    job: Job, columns: Mapping[str, Array], is_blank: Array, analysis: int | None = None
) -> Enrolled:
    """Give the data to the model. `columns` and `is_blank` have an entry for each patient.

    A patient whose outcome is blank is pending, or else has dropped out. The `analysis` is needed
    only where nothing in the data says when it is.
    """
    model = job.model
    if is_blank.all():
        raise InputError(
            f"None of the {len(is_blank)} patients has an outcome, so there is nothing to "
            "analyse. Check that the right column is read, and name it with --column if not."
        )
    _check_strata(job, columns)
    by_stage = _by_stage(job, columns) if reads_stages(job.spec) else None
    if job.spec.clusters:
        columns = {**columns, CLUSTER: _numbered_clusters(columns, is_blank)}
    simulated = enrolment.planned_looks(job, 1)[-1].patients  # whose columns the model expects
    typed = _typed({name: values[~is_blank] for name, values in columns.items()}, simulated)
    known = Patients(model.arms, {"arm": typed["arm"]}).with_arrays(typed)
    warnings: list[str] = []
    if isinstance(model, VisitModel):
        known, warnings = visit_state.usable_visits(model, job, known)
    observed = job.course.observe(known)
    # Futures are joined to these patients, so both need the same columns.
    observed = Patients(model.arms, {k: v for k, v in observed.items() if k in simulated})

    def without_outcomes(chosen: Array) -> Patients:
        names = ("arm", *model.covariates.names, *([CLUSTER] if job.spec.clusters else []))
        return Patients(model.arms, _typed({k: columns[k][chosen] for k in names}, simulated))

    # With event times or visits, a dropout is a patient whose follow-up has ended.
    has_left = is_blank & (columns.get(_DROPPED, 0) == 1) & ("at_risk" not in observed)
    pending, lost = without_outcomes(is_blank & ~has_left), without_outcomes(has_left)
    arms = {
        arm: visit_state.describe_arm(model, observed.select(observed.in_arm(arm)))
        if isinstance(model, VisitModel)
        else _describe_arm(job, known, pending, arm)
        for arm in model.arms
    }
    places = _places(job, observed, pending, lost)
    for position, arm in enumerate(arms.values()):
        arm |= {"dropouts": int(lost.by_arm()[position])} if lost.size else {}
        arm |= {"clusters": int(places.enrolled[0, position])} if job.spec.clusters else {}
        if job.spec.subgroups:
            own = columns[SUBGROUP][columns["arm"] == position].astype(int)
            sizes = np.bincount(own - 1, minlength=len(names := job.spec.comparison_names))
            arm["subgroups"] = dict(zip(names, sizes.tolist(), strict=True))
            arm["by_subgroup"] = {
                name: _describe_arm(job, _in(known, k), _in(pending, k), model.arms[position])
                for k, name in enumerate(names, start=1)
                if not isinstance(model, VisitModel)
            }
    by_arm = _sizes(job, observed, places)
    size = _time(job, known, observed, analysis) or sum(by_arm.values())
    warnings += _unmarked(job, columns, is_blank, observed)
    unused = [*_unused(job, columns, is_blank & ~has_left), *_partly_seen(job, observed, pending)]
    return Enrolled(
        known, observed, pending, size, by_arm, places, arms, warnings, unused, by_stage
    )


def _in(patients: Patients, subgroup: int) -> Patients:
    return patients.select(patients[SUBGROUP] == subgroup)


def _by_stage(job: Job, columns: Mapping[str, Array]) -> Array:
    """The patients, or clusters, that have enrolled. Shape (stages, arms)."""
    stage = columns[STAGE]
    if (strange := stage[(stage % 1 != 0) | (stage < 1) | (stage > MAX_STAGES)]).size:
        raise InputError(
            f"The data have {STAGE} = {strange[0]:g}. Number the stages in which the patients "
            "enrolled from 1."
        )
    rows = np.unique(columns[CLUSTER], return_index=True)[1] if job.spec.clusters else np.s_[:]
    counts = np.zeros((int(stage.max()), len(job.model.arms)), int)
    np.add.at(counts, (stage[rows].astype(int) - 1, columns["arm"][rows].astype(int)), 1)
    return counts


def _check_strata(job: Job, columns: Mapping[str, Array]) -> None:
    """A patient must belong to one of the design's strata."""
    names = [*(job.spec.analyses.strata or ())]
    names += getattr(job.model.options, "strata", ()) if is_ours(type(job.model)) else ()
    for name, levels in job.model.covariates.strata(
        list(dict.fromkeys(names)), "strata"
    ).levels.items():
        if (strange := np.setdiff1d(columns[name], levels)).size:
            known = ", ".join(f"{level:g}" for level in levels)
            raise InputError(f"The data have {name} = {strange[0]:g}, but its strata are {known}.")


def _numbered_clusters(columns: Mapping[str, Array], is_blank: Array) -> Array:
    """Number the clusters from 1, with those that have outcomes first."""
    _, first, cluster = np.unique(columns[CLUSTER], return_index=True, return_inverse=True)
    if (mixed := np.flatnonzero(columns["arm"] != columns["arm"][first][cluster])).size:
        raise InputError(
            f"Patients {first[cluster[mixed[0]]] + 1} and {mixed[0] + 1} of the data are in one "
            "cluster and in different arms. A cluster is randomized whole, so if each arm numbers "
            "its own, give them different labels."
        )
    is_seen = np.bincount(cluster, ~is_blank) > 0
    return 1 + np.lexsort((first, ~is_seen)).argsort()[cluster]


def _places(job: Job, observed: Patients, pending: Patients, lost: Patients) -> Places:
    def count(*parts: Patients) -> Array:
        if job.spec.clusters:
            return clusters_by_arm(*parts)[np.newaxis]
        return np.sum([part.by_arm() for part in parts], axis=0)[np.newaxis]

    enrolled = count(observed, pending, lost)
    return Places(enrolled, count(observed), enrolled - count(observed, pending))


def _sizes(job: Job, observed: Patients, places: Places) -> dict[str, int]:
    """Each arm's part of what the analyses count. A dropout counts as the patient who enrolled."""
    arms, count = job.model.arms, job.spec.analyses.count
    sizes = np.array([job.course.size_of(observed.select(observed.in_arm(arm))) for arm in arms])
    if count == "enrolled":
        sizes = places.enrolled[0]
    elif count != "events":
        sizes += np.ravel(places.lost)
    return dict(zip(arms, sizes.tolist(), strict=True))


def _time(job: Job, known: Patients, observed: Patients, analysis: int | None) -> int | None:
    """The trial's time, if the analyses count that."""
    times = job.spec.analyses.sizes
    if job.spec.analyses.count != "time" or not times:
        return None
    if "calendar_time" in observed:
        if "entry" not in known:
            raise InputError(
                "This design holds its analyses at set times, so the data need each patient's "
                "entry. Name its column with --column entry=HEADER, or give --start-date."
            )
        return max(job.course.size_of(observed), 1)
    if not (isinstance(analysis, int) and 1 <= analysis <= len(times)):
        raise InputError(
            "This design holds its analyses at set times, which the data do not show. Say which "
            f"this is, with --analysis and a number from 1 to {len(times)}."
        )
    return times[analysis - 1]


def _unmarked(
    job: Job, columns: Mapping[str, Array], is_blank: Array, observed: Patients
) -> Iterator[str]:
    has_one_outcome = "at_risk" not in observed
    if job.spec.has_dropout and has_one_outcome and is_blank.any() and _DROPPED not in columns:
        yield (
            f"The design expects dropouts, and the data have no column {_DROPPED}. All "
            f"{is_blank.sum()} patients without an outcome count as pending. "
            f"Mark those who have left with {_DROPPED} = 1."
        )


def _partly_seen(job: Job, observed: Patients, pending: Patients) -> Iterator[str]:
    if not job.spec.clusters or is_ours(type(job.model)):
        return
    if shared := len(np.intersect1d(observed[CLUSTER], pending[CLUSTER])):
        yield (
            f"{shared} cluster(s) have both outcomes and pending people. The prediction keeps "
            "their effects only if the model's simulate takes those from the posterior draw, as "
            "seqstan.cluster_effects does when it is given them."
        )


def _typed(columns: Mapping[str, Array], simulated: Patients) -> dict[str, Array]:
    """Give columns the types of the simulated ones, as a model may index with them."""
    typed = dict(columns)
    for name, values in columns.items():
        if name in simulated and simulated[name].dtype.kind in "biu":
            with np.errstate(invalid="ignore"):
                cast = values.astype(simulated[name].dtype)
            typed[name] = cast if np.array_equal(cast, values) else values
    return typed


def _describe_arm(job: Job, known: Patients, pending: Patients, arm: str) -> dict[str, Any]:
    """Count an arm's patients and outcomes, to show that the file was read as it was meant."""
    members, outcomes = known.select(known.in_arm(arm)), job.model.outcomes
    binary = [name for name, kind in outcomes.items() if kind == "binary"]
    return {
        "patients": members.size,
        "pending": int(pending.in_arm(arm).sum()),
        "counts": {name: int(members[name].sum()) for name in binary},
        "means": {
            name: float(members[name].mean()) if members.size else None
            for name in outcomes
            if name not in binary
        },
    }


def _unused(job: Job, columns: Mapping[str, Array], is_pending: Array) -> Iterator[str]:
    for name in job.model.outcomes:
        if filled := np.count_nonzero(~np.isnan(columns[name][is_pending])):
            yield (
                f"{filled} pending patient(s) have a value of '{name}'. The model simulates it "
                "together with the outcome, so the prediction draws it anew."
            )
