"""Cluster randomization: a place in the trial is a cluster, all of whose people share its arm."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.trial.course import Outcomes
from seqstan.trial.patients import Patients
from seqstan.trial.precision import Precision
from seqstan.trial.recruitment import Recruitment
from seqstan.trial.timetable import Timetable

CLUSTER = "cluster"


def cluster_effects(
    patients: Patients, sd: Array | float, rng: Generator, known: Array | None = None
) -> Array:
    """For a model's `simulate`: each row's cluster effect, which is normal around 0 with that `sd`.

    `known` are a posterior draw's effects of the clusters 1, 2 and so on. Those clusters keep them,
    and any other gets a new one.
    """
    cluster = patients[CLUSTER] - 1
    last = cluster.max(initial=0)
    first = cluster.min(initial=last)
    effects = sd * rng.standard_normal((*patients.shape[:-1], last + 1 - first))
    if known is not None:
        kept = known[..., first : last + 1]
        effects[..., : kept.shape[-1]] = kept
    return np.take_along_axis(effects, cluster - first, axis=-1)


def clusters_by_arm(*parts: Patients) -> Array:
    """The clusters that have anyone among those patients, along a last axis of arms."""
    most = 1 + max(int(part[CLUSTER].max(initial=0)) for part in parts)
    seen = np.zeros((*parts[0].shape[:-1], len(parts[0].arms), most), bool)
    for part in parts:
        *trial, _ = rows = np.nonzero(part["count"])
        seen[*trial, part["arm"][rows], part[CLUSTER][rows]] = True
    return seen.sum(axis=-1)


class ClusterRecruitment(Recruitment):
    """Recruitment with a row for each person, whose `cluster` is numbered from 1 as they enter.

    Every cluster takes as many rows as the largest could fill, and the rest have a `count` of 0.
    A model that `sums_clusters` gets one row for each instead. The strata are the clusters' own.
    """

    def __init__(
        self, model: Outcomes, spec: Spec, totals: tuple[int, ...], precision: Precision
    ) -> None:
        super().__init__(model, spec, totals, precision)
        assert spec.clusters is not None
        self._sizes, self._are_summed = np.array(spec.clusters.sizes), model.sums_clusters
        self.width = 1 if self._are_summed else int(self._sizes.max())

    def planned_sizes(self) -> list[dict[str, float]]:
        """The people are expected numbers, unless all clusters are of one size."""
        mean = self._sizes.mean().item()
        size = int(mean) if mean.is_integer() else mean
        return [
            {name: size * clusters for name, clusters in each.items()} | {"clusters": each["total"]}
            for each in super().planned_sizes()
        ]

    def places_by_arm(self, *parts: Patients) -> Array:
        return clusters_by_arm(*parts)

    def remaining(
        self,
        observed: Patients,
        pending: Patients | None,
        enrolling: bool,
        futures: int,
        rng: Generator,
    ) -> list[Patients]:
        """A real trial's pending people keep their clusters, and all others come in new ones."""
        parts = super().remaining(observed, pending, enrolling, futures, rng)
        known = [] if pending is None else parts[:1]
        last = max(int(each[CLUSTER].max(initial=0)) for each in (observed, *known))
        for part in parts[len(known) :]:
            known.append(
                part.with_columns({CLUSTER: last + 1 + np.arange(part.size) // self.width})
            )
            last += part.size // self.width
        return known

    def _by_place(self, places: Array, timetable: Timetable) -> dict[str, Array]:
        return {CLUSTER: places + 1}

    def _rows(self, places: Patients, rng: Generator) -> Patients:
        sizes = (
            self._sizes.take(rng.integers(len(self._sizes), size=places.shape)) * places["count"]
        )
        if self._are_summed:
            return places.with_columns({"count": sizes})
        own: Sequence[str] = [*{*places} - {*self._covariates.names}, *self._strata.levels]
        shared = {name: places[name].repeat(self.width, axis=1) for name in sorted(own)}
        count = (np.arange(self.width) < sizes[..., np.newaxis]).reshape(len(sizes), -1)
        covariates = self._covariates.sample(count.shape, rng, self.precision)
        return Patients(places.arms, covariates | shared | {"count": count.view(np.int8)})
