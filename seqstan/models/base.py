"""The protocol of an outcome model. Built-in models and users' models subclass the same class."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.calls import CheckedOutcomes
from seqstan.models.calls.user_code import is_ours
from seqstan.spec import Distribution, Spec
from seqstan.spec.arms import CONTROL
from seqstan.spec.section import Section
from seqstan.trial.cells import CellDelay
from seqstan.trial.course import Batch, Course
from seqstan.trial.covariates import CovariateSource
from seqstan.trial.delay import Delay, varies
from seqstan.trial.grouped import GroupedDelay, UnevenGroupedDelay
from seqstan.trial.patients import Patients
from seqstan.trial.platform import course_for
from seqstan.trial.precision import DOUBLE, SINGLE, Precision

Parameters = Mapping[str, Any]
DeltaScale = Literal["identity", "log", "logit"]


class Quadrature(NamedTuple):
    """The posterior of one comparison's delta, as the model's own numerical integration gives it.

    Its probit at each bound, and its mean, each come with their error.
    """

    probits: Mapping[tuple[str, float], tuple[float, float]]
    mean: tuple[float, float]


class Model:
    """Subclass this, name a `stan_file`, and write `simulate`, `stan_data` and `delta`.

    Parameters carry the Stan program's names, so that `simulate` can continue a trial from a
    posterior draw. Methods see one trial at a time, unless `vectorised` is set: then every array
    has a leading axis of trials, and a scalar parameter has shape (trials, 1). `stan_data` always
    sees one trial.

    Where a spec names its arms, delta has an entry for each of those that are `compared`. With
    subgroups, or comparisons that the spec names, it has an entry for each of those instead.
    """

    class Options(Section):
        """The model's own keys under [model]. Subclass it to add some."""

    stan_file: ClassVar[str | Path]
    """Relative to the file that defines the class."""
    vectorised: ClassVar[bool] = False
    grouped: ClassVar[bool] = False
    """Whether sums by arm hold all the data. A row is then an arm, with `count` patients."""
    default_trials: ClassVar[int | None] = None
    """For simulation.trials, where summaries cost more or less than those two flags suggest."""
    arm_counts: ClassVar[tuple[int, ...]] = (2, 1)
    """The numbers of arms that the model takes, its default first."""
    takes_named_arms: ClassVar[bool] = True
    needs_control: ClassVar[bool] = False
    exchangeable: ClassVar[bool] = False
    """Whether it treats the `compared` arms alike, so that one regression can serve them all."""
    takes_covariates: ClassVar[bool] = True
    mixture_priors: ClassVar[tuple[str, ...]] = ()
    """The priors that may be mixtures. Stan reports the posterior weights as NAME_weight."""
    outcomes: ClassVar[Mapping[str, Any]] = {"outcome": "number"}
    """The outcome columns of a real trial's data file, each with its kind."""
    drift_key: ClassVar[str | None] = None
    """For a model that borrows: the scenario key of the true control value, to be moved."""
    _spread_priors: ClassVar[tuple[str, ...]] = ()
    """The priors that Stan cuts at 0, whether or not a spec says so."""
    control_priors: ClassVar[tuple[str, ...]] = ("control",)
    """The keys of [priors] through which a spec borrows for the control arm."""
    control_scale: ClassVar[DeltaScale | None] = None
    """For built-in models: the scale of the control value on which those are about normal."""
    _other_arms: ClassVar[Mapping[str, str]] = {}
    """For built-in models: from each of the first compared arm's variables to the other arms'."""
    _has_baskets: ClassVar[bool] = False
    """Whether the arms are kinds of patient, who are not randomized, and borrow from each other."""

    # Set from the spec before any method is called.
    arms: tuple[str, ...]
    options: Any
    priors: dict[str, Distribution]
    covariates: CovariateSource
    has_named_arms = False
    _takes_dropout = _has_stages = False
    _named_comparisons: tuple[str, ...] = ()  # the comparisons, where those are not arms
    _subgroup_shares: Mapping[str, float] = {}  # of any subgroups
    _reads_stages: ClassVar[bool] = False
    """Whether a grouped model takes a row for each stage and arm."""

    @property
    def _has_like_effects(self) -> bool:
        """Whether arms that are given the same priors have the same prior for their deltas."""
        return self.exchangeable

    @property
    def compared(self) -> tuple[str, ...]:
        """The arms other than the control."""
        return tuple(arm for arm in self.arms if arm != CONTROL)

    @property
    def _delta_entries(self) -> tuple[str, ...]:
        """What delta has an entry for."""
        return self._named_comparisons or self.compared

    @property
    def _asked_about(self) -> tuple[str, ...]:
        """What a question can be about: any arm, or else one of delta's entries."""
        return self._named_comparisons or self.arms

    @property
    def _precision(self) -> Precision:
        """That of simulated patients. A user's code, even in a subclass, may need every digit."""
        return SINGLE if is_ours(type(self)) else DOUBLE

    def simulate(
        self, parameters: Parameters, patients: Patients, rng: np.random.Generator
    ) -> Mapping[str, Array]:
        """New columns for `patients`, who have an arm and covariates so far."""
        raise NotImplementedError

    def stan_data(self, patients: Patients) -> Mapping[str, Any]:
        raise NotImplementedError

    def delta(self, parameters: Parameters) -> Any:
        """The true delta of a scenario. It also serves for draws when Stan defines no delta."""
        return parameters["delta"]

    def summaries(self, patients: Patients) -> Mapping[str, Any] | None:
        """A few finite numbers per trial that determine its posterior, or nearly.

        `estimate` and `standard_error`, of delta on `delta_scale`, help most. With None, the
        surrogate takes the means of the patients' columns, and of their products.
        """
        return None

    def response_rates(self, parameters: Parameters) -> Mapping[str, Array] | None:
        """By arm, for a grouped model whose `outcome` is a plain binomial count at those rates.

        Futures are then enumerated, which is much sharper than simulating them.
        """
        return None

    def parameters(self, scenario: Parameters, rng: np.random.Generator) -> Parameters:
        """The parameters that a scenario's keys stand for. Design priors are already drawn."""
        return scenario

    def check_scenario(self, scenario: Mapping[str, Any]) -> None:
        """Raise InputError for keys or values that make no sense. Each value is many draws."""

    def default_priors(self) -> Mapping[str, str]:
        """The keys of [priors]. A spec may change a prior's arguments, but not its family."""
        return {}

    def sample_prior(self, size: int, rng: np.random.Generator) -> Parameters | None:
        """Draws from the analysis prior, each of shape (size, ...). None leaves it to Stan."""
        return None

    def prior_effective_sizes(self) -> Mapping[str, float]:
        """How many patients each prior is worth, where the model has its own measure."""
        return {}

    def without_borrowing(self) -> Mapping[str, Any]:
        """Spec keys and values that switch borrowing off, beyond resetting `control_priors`."""
        return {}

    def one_comparison(self, arm: str) -> "Model | None":
        """For built-in models whose arms share no parameter: that arm alone, with any control."""
        return None

    def prepare(self, patients: Patients) -> Patients:
        """Add to a real trial's patients any column that `simulate` gives and a file does not."""
        return patients

    def course(self, spec: Spec, n: int) -> Course:
        """How a trial of this model unfolds."""
        sums = UnevenGroupedDelay if varies(spec) else GroupedDelay
        sums = CellDelay if spec.has_stages or spec.subgroups else sums
        return course_for(partial(sums if self.grouped else Delay, CheckedOutcomes(self)), spec, n)

    def _adapted_program(self, program: Any) -> Any:
        """Return the Stan program to fit, after any additions by a built-in model."""
        return program

    def _set_up(self, spec: Spec) -> None:
        """Read and check a built-in model's further settings, before its priors are read."""

    def _summaries_for(self, subject: str, bound: float) -> tuple[int, ...]:
        """The positions of the summaries that give one of `Job.bounds` its probit, or none for all.

        The first is the model's own approximation to that probit.
        """
        return ()

    def _quadrature(
        self, patients: Patients, arm: int, bounds: tuple[tuple[str, float], ...]
    ) -> Quadrature | None:
        """Integrate that arm's posterior without Stan, if a built-in model can do so more exactly.

        `bounds` are those of `Job.bounds` that are on delta or its mean.
        """
        return None

    def _spelt_out(self, scenario: Batch) -> Batch:
        """A scenario's drawn values, with any shorthand of a built-in model written out."""
        return scenario

    @property
    def _kinds_of_arm(self) -> tuple[int, ...]:
        """Label the arms of a grouped model, so that those which Stan treats alike share a number.

        Swapping two such arms' data only swaps their deltas. It is empty if none may be swapped.
        """
        return ()

    @property
    def _changing_keys(self) -> tuple[str, ...]:
        """The keys of a scenario that may be lists by time on study."""
        return ()

    @property
    def _derives_delta(self) -> bool:
        """Whether `delta` serves for draws too, whatever Stan calls so, and knows all periods."""
        return False

    @property
    def _prior_notes(self) -> list[str]:
        """Sentences on any prior that is more than the distribution shown for it."""
        return []

    @property
    def _sums_clusters(self) -> bool:
        """Whether a cluster's sums hold all its data, so that it needs only one row."""
        return False

    @property
    def delta_scale(self) -> DeltaScale:
        """A scale on which delta's posterior is roughly normal."""
        return "identity"

    @property
    def delta_label(self) -> str:
        """What delta is, in words for a report."""
        return "delta"

    @property
    def label(self) -> str:
        return type(self).__name__
