"""A confirmed design's type I error if outcomes drift: the price of controls from other stages."""

import math
from dataclasses import replace

from seqstan.calibration.performance import Figures, alpha_run
from seqstan.errors import SeqstanError
from seqstan.models.shared.borrowing import Information
from seqstan.models.shared.scenarios import drifts
from seqstan.planning.confirmation import Measured, measure
from seqstan.planning.drift import delta_sd
from seqstan.planning.planner import Planner
from seqstan.results.records import TrendPoint
from seqstan.simulation.simulator import Purpose
from seqstan.spec.platform import TREND

_SHARE, _FEW_TRIALS = 0.25, 500  # each point's trials, as a share of a scenario's, and at least
_STEPS = (-2, -1, 0, 1, 2)
_STEP = 0.35  # in standard errors of one arm's level in one stage


def find_trends(planner: Planner, design: Measured) -> list[TrendPoint] | None:
    spec, confirming, asked = planner.spec, design.simulated, planner.spec.simulation.trends
    is_usual = planner.study.curves and spec.uses_earlier_controls and asked is None
    if confirming is None or not ((asked or is_usual) and spec.success.is_given):
        return None
    try:
        if "null" not in spec.scenarios:
            raise SeqstanError("no scenario is named null.")
        if not (spec.has_stages and drifts(planner.study.model, spec)):
            raise SeqstanError(
                "the model does not simulate one. Set analyses.controls, and have its simulate "
                'add patients["trend"].'
            )
        trends = sorted(asked) if isinstance(asked, tuple) else _usual_trends(planner, design)
        scenarios = {
            f"null with a trend of {v!r}": {**spec.scenarios["null"], TREND: v} for v in trends
        }
        policy = planner.policy
        policy = replace(policy, success=replace(policy.success, under=tuple(scenarios)))
        runs = [alpha_run(policy, name) for name in scenarios]
        trials = max(round(_SHARE * confirming.trials), min(_FEW_TRIALS, confirming.trials))
        label = f"Adding trends at n = {design.n}"
        purpose = Purpose(policy, runs, design.thresholds, planner.advances)
        simulation = planner.extend(label, scenarios, trials, purpose, teaches=True)
    except SeqstanError as error:
        planner.warnings.append(
            f"The type I error under a trend over the stages is not known: {error}"
        )
        return None
    found = measure(planner, simulation, policy, design.thresholds, runs).figures

    def point(trend: float, figures: Figures) -> TrendPoint:
        error, error_se = figures.overall(policy.error_outcome("success"))
        means, errors = (
            dict(zip(policy.comparisons, each["arm_success"][:, -1].tolist(), strict=True))
            for each in (figures.means, figures.errors)
        )
        return {
            "trend": trend,
            "error": error,
            "error_se": error_se,
            "arms": means,
            "arms_se": errors,
        }

    return [point(trend, found[run]) for trend, run in zip(trends, runs, strict=True)]


def _usual_trends(planner: Planner, design: Measured) -> list[float]:
    """Round rises per stage, which the trial's own data could hardly tell from none."""
    spec, model = planner.spec, planner.study.model
    assert design.simulated is not None
    planned = planner.simulator.job_at(design.n).course.planned_sizes()
    patients = min(planned[-1][arm] for arm in model.compared)
    unit_sd = delta_sd(design.simulated) * math.sqrt(patients / 2)
    if model.control_scale in ("identity", "logit"):
        unit_sd = Information.under(model, spec, spec.scenarios["null"], design.n).unit_sd
    step = _STEP * unit_sd / math.sqrt(patients / float(spec.analyses.multiples[-1]))
    power = 10 ** math.floor(math.log10(step))
    step = min((k * power for k in (1, 2, 5, 10)), key=lambda round_: abs(math.log(round_ / step)))
    return [float(f"{k * step:.3g}") for k in _STEPS]
