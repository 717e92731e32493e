"""A spec with its model, Stan program and engine, all checked before any fit."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.software import checksum
from seqstan.spec import Spec, SpecSource, load_spec
from seqstan.spec.loading import guessed_encoding
from seqstan.spec.messages import BadKeyError

if TYPE_CHECKING:
    from seqstan.engines.program import Program
    from seqstan.models.base import Model
    from seqstan.models.user.fingerprint import Fingerprint

_LEAST_FALSE_SUCCESSES = 2


@dataclass(frozen=True)
class Study:
    spec: Spec
    model: "Model"
    program: "Program"
    engine: str
    warnings: tuple[str, ...]
    data_files: tuple[Path, ...] = ()
    curves: bool = True
    """Whether a design is also tried at other effects and control values, unasked."""
    passed_over: str | None = None
    """Among the warnings: why an installed CmdStan is not the engine."""

    @property
    def training_engine(self) -> str:
        from seqstan.engines.choice import choose_training_engine

        return choose_training_engine(self.spec.simulation.engine, self.engine, self.program)

    @property
    def engine_setting(self) -> str:
        """The value of simulation.engine that gives this study's engines again."""
        return self.engine if self.training_engine == self.engine else "auto"

    @cached_property
    def fingerprint(self) -> "Fingerprint":
        from seqstan.models.user.fingerprint import fingerprint

        return fingerprint(self.model, self.spec, self.data_files)

    @property
    def model_code(self) -> str:
        """Equal for equal models."""
        return checksum(repr(self.fingerprint).encode())


def prepare_study(source: SpecSource, overrides: Mapping[str, Any] | None = None) -> Study:
    spec = load_spec(source, overrides)
    _check_trials(spec)
    # Imported in turn, so that each kind of mistake is reported as early as it can be.
    from seqstan.models.registry import build_model
    from seqstan.models.shared.borrowing import check_drift
    from seqstan.models.shared.scenarios import check_scenarios
    from seqstan.models.user.data_files import files_read
    from seqstan.models.user.dry_run import rehearse
    from seqstan.spec.verbs import typical_n
    from seqstan.trial.course import SteeredCourse
    from seqstan.trial.standard_course import StandardCourse

    watch: Any = nullcontext([]) if spec.model.name else files_read()
    with watch as data_files:
        model = build_model(spec)
        warnings = [*guessed_encoding(source), *spec.warnings, *check_scenarios(model, spec)]
        rehearse(model, spec)
    sizes = spec.analyses.sizes
    course = model.course(spec, sizes[0] if sizes else spec.analyses.smallest_n)
    if spec.stops_enrolment and not getattr(course, "has_pending", False):
        remedy = (
            "no patient is ever in follow-up at an interim. Give the pace of enrolment under "
            "[accrual], and its delay unless the model has visits or event times."
        )
        raise BadKeyError("success.stops", "enrolment", remedy)
    if (len(spec.comparison_names) > 1 or spec.analyses.adaptive) and not isinstance(
        course, SteeredCourse
    ):
        remedy = "this model has a course of its own, which cannot drop arms or allocate anew."
        raise BadKeyError("model.arms", spec.named_arms, remedy)
    if (spec.has_stages or spec.subgroups) and not isinstance(course, StandardCourse):
        key = (
            "platform" if spec.platform else "subgroups" if spec.subgroups else "analyses.controls"
        )
        raise BadKeyError(key, None, "this model has a course of its own, which cannot have that.")
    check_drift(model, spec, typical_n(spec))

    from seqstan.engines.choice import choose_engine, choose_training_engine
    from seqstan.engines.program import Program
    from seqstan.models.shared.stan_path import stan_path

    program = model._adapted_program(Program.read(stan_path(model)))
    requested: str = spec.simulation.engine
    if spec.simulation.draft and requested == "auto":  # it compiles only if it has to
        requested = choose_training_engine(requested, "cmdstan", program)
    engine, passed_over = choose_engine(requested, program)
    warnings += filter(None, [passed_over])
    return Study(
        spec, model, program, engine, tuple(warnings), tuple(data_files), passed_over=passed_over
    )


def _check_trials(spec: Spec) -> None:
    trials, alpha = spec.simulation.trials, spec.success.overall_error
    if trials is None:
        return
    if alpha and trials * alpha < _LEAST_FALSE_SUCCESSES:
        remedy = (
            f"too few to place a threshold for alpha = {alpha:g}. Use {50 / alpha:,.0f} or more."
        )
        raise BadKeyError("simulation.trials", trials, remedy)
