"""A spec with its model, Stan program and engine, all checked before any fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from seqstan.limits import MAX_TRIAL_ANALYSES
from seqstan.spec import Spec, SpecSource, load_spec
from seqstan.spec.messages import BadKeyError

if TYPE_CHECKING:
    from seqstan.engines.program import Program
    from seqstan.models.base import Model

_LEAST_FALSE_SUCCESSES = 2


@dataclass(frozen=True)
class Study:
    spec: Spec
    model: "Model"
    program: "Program"
    engine: str
    warnings: tuple[str, ...]

    @cached_property
    def model_code(self) -> str:
        from seqstan.models.user.fingerprint import fingerprint

        return fingerprint(self.model, self.spec)


def prepare_study(source: SpecSource, overrides: Mapping[str, Any] | None = None) -> Study:
    spec = load_spec(source, overrides)
    _check_trials(spec)
    # Imported in turn, so that each kind of mistake is reported as early as it can be.
    from seqstan.models.registry import build_model
    from seqstan.models.shared.scenarios import check_scenarios
    from seqstan.models.user.dry_run import rehearse

    model = build_model(spec)
    warnings = check_scenarios(model, spec)
    rehearse(model, spec)
    model.course(spec, spec.analyses.sizes[0] if spec.analyses.sizes else spec.analyses.smallest_n)

    from seqstan.engines.choice import choose_engine, fallback_warning
    from seqstan.engines.program import Program
    from seqstan.models.shared.stan_path import stan_path

    warnings += filter(None, [fallback_warning(spec.simulation.engine)])
    program = Program.read(stan_path(model))
    return Study(spec, model, program, choose_engine(spec.simulation.engine), tuple(warnings))


def _check_trials(spec: Spec) -> None:
    trials, alpha = spec.simulation.trials, spec.success.overall_error
    if trials is None:
        return
    most = MAX_TRIAL_ANALYSES // (spec.analyses.number * len(spec.scenarios))
    if trials > most:
        remedy = f"with this many analyses and scenarios, the limit is {most:,}. Use fewer."
        raise BadKeyError("simulation.trials", trials, remedy)
    if alpha and trials * alpha < _LEAST_FALSE_SUCCESSES:
        remedy = (
            f"too few to place a threshold for alpha = {alpha:g}. Use {50 / alpha:,.0f} or more."
        )
        raise BadKeyError("simulation.trials", trials, remedy)
