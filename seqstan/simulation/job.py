"""Everything that a worker needs to simulate and fit trials at one sample size."""

import hashlib
import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.choice import engine_version
from seqstan.engines.program import Program
from seqstan.models.base import Model
from seqstan.models.shared.scenarios import period_weights
from seqstan.scales import to_scale
from seqstan.simulation.gradient_features import GradientMap
from seqstan.software import versions
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA
from seqstan.trial.clusters import clusters_by_arm
from seqstan.trial.course import Course
from seqstan.trial.patients import Patients
from seqstan.trial.precision import SINGLE

# What the surrogate reads of a data set, from the cheapest to the dearest.
Features = Literal["summaries", "columns", "gradients", "modes"]
# Why Stan fits a data set: to train a surrogate, or to have the last word on a figure.
Purpose = Literal["training", "check"]
# The keys of a spec that no task reads. Any other, today's or a later one, is part of a signature.
_ERRORS = {"alpha", "alpha_limit", "beta", "spending", "binding"}
_UNREAD: dict[str, Any] = {
    "title": True,
    "search": True,
    "model": {"file"},
    "covariates": {"file"},
    "success": _ERRORS,
    "failure": _ERRORS,
    "simulation": {"trials", "futures", "draws", "training", "drift", "engine"},
}


@dataclass(frozen=True, eq=False)
class Job:
    """A study at one sample size. `stream` tells independent simulations at that size apart.

    `model_code` is a digest. A job that fits one arm of a larger design has that as its `whole`.
    `engine` makes every fit, unless there is a `training_engine` for those that train.
    """

    spec: Spec
    model: Model
    program: Program
    engine: str
    n: int
    stream: int = 0
    features: Features = "summaries"
    model_code: str = ""
    whole: "Job | None" = None
    gradients: GradientMap | None = None
    """Where those are the features: the sums over patients that give Stan's gradient."""
    choosing: bool = False
    """Whether the first fits may still choose other features. No task reads this."""
    training_engine: str | None = None

    def at(self, n: int, stream: int) -> "Job":
        """The same study at another size and stream."""
        if (n, stream) not in self._others:
            whole = self.whole and self.whole.at(n, stream)
            self._others[n, stream] = replace(self, n=n, stream=stream, whole=whole)
        return self._others[n, stream]

    @cached_property
    def _others(self) -> dict[tuple[int, int], "Job"]:
        return {}

    def engine_for(self, purpose: Purpose) -> str:
        return (
            self.training_engine if self.training_engine and purpose == "training" else self.engine
        )

    @cached_property
    def course(self) -> Course:
        return self.model.course(self.spec, self.n)

    def data_sets(self, analyses: Sequence[int]) -> list[int]:
        """The data sets that the rules read at those analyses, as `trial_tasks` numbers them."""
        number = self.spec.analyses.number
        followed = [number + t for t in analyses if t < number - 1]
        return [*analyses, *(followed if self.spec.stops_enrolment else [])]

    def places_in(self, patients: Patients) -> Array:
        """The patients, or else the clusters, that the data have in each arm."""
        return clusters_by_arm(patients) if self.spec.clusters else patients.by_arm()

    @property
    def has_pending(self) -> bool:
        """Whether patients can be in follow-up at an interim. A user's course need not say."""
        return getattr(self.course, "has_pending", False)

    @property
    def hides_places(self) -> bool:
        """Whether a prediction must be told how many patients have enrolled or dropped out."""
        return getattr(self.course, "hides_places", False)

    def weights_of_periods(self, scenario: str) -> Array:
        """In the average of that scenario's effect, which changes with time on study."""
        if scenario not in self._weights:
            given = self.spec.scenarios[scenario]
            self._weights[scenario] = period_weights(self.model, self.course, given)
        return self._weights[scenario]

    @cached_property
    def _weights(self) -> dict[str, Array]:
        return {}

    @cached_property
    def stages(self) -> list[float]:
        """The patients planned for each interim analysis."""
        return [sizes["total"] for sizes in self.course.planned_sizes()[:-1]]

    @cached_property
    def block_size(self) -> int:
        """Trials that share a seed. One trial's data are recovered by generating its block."""
        if not self.model.vectorised:
            return 16
        rows = 120_000 if self.model._precision is SINGLE else 40_000
        if self.model.grouped:
            return 2048 if self.spec.has_stages else 16_384
        return min(max(rows // self.course.rows, 8), 4096)

    @cached_property
    def bounds(self) -> tuple[tuple[str, float], ...]:
        """Every finite bound that a rule uses, with its region's subject."""
        ends = {(r.subject, end) for r in self.spec.regions.values() for end in (r.lower, r.upper)}
        return tuple(sorted(bound for bound in ends if np.isfinite(bound[1])))

    @cached_property
    def estimands(self) -> tuple[str, ...]:
        """The estimands that the rules read, with delta first."""
        return tuple(dict.fromkeys(region.estimand for region in self.spec.regions.values()))

    def scale_of(self, estimand: str) -> str:
        """The scale that the estimand's posterior is summarised on."""
        own = estimand == DELTA and not self.spec.hypothesis.best
        return self.model.delta_scale if own else "identity"

    def scaled(self, estimand: str, values: Array | float) -> Array:
        """Put values on that scale."""
        return to_scale(self.scale_of(estimand), np.asarray(values))

    @cached_property
    def signature(self) -> str:
        """A digest that is equal only for jobs whose tasks give equal results."""
        earlier = self.model.covariates.earlier_patients
        engines = [self.engine_for(purpose) for purpose in get_args(Purpose)]
        identity = [
            self.spec.model_dump(mode="json", exclude=_UNREAD, warnings=False),
            [list(self.spec.scenarios), self.spec.covariates.names],  # their order matters
            [self.model.arms, self.model_code, list(map(str, self.model.priors.values()))],
            [zlib.crc32(np.ascontiguousarray(column).data) for column in earlier.values()],
            [self.program.code, engines, self.features, self.n, self.stream],
            self.gradients and self.gradients.digest,
            [versions(), engine_version(*engines), self.whole and self.whole.signature],
        ]
        text = json.dumps(identity, sort_keys=True, default=str)
        return hashlib.sha256(text.encode()).hexdigest()

    def seed(self, *purpose: str | int) -> int:
        """A seed for Stan, with room above it for harder tries."""
        return int(self.rng(*purpose).integers(2**31 - 16))

    def rng(self, *purpose: str | int) -> np.random.Generator:
        """Randomness that belongs to this sample size and purpose, never to a worker."""
        words = [zlib.crc32(p.encode()) if isinstance(p, str) else int(p) for p in purpose]
        return np.random.default_rng([self.spec.simulation.seed, self.n, self.stream, *words])
