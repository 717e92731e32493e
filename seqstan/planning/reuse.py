"""Which of one spec's simulations serve another spec."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from seqstan.spec import Spec

if TYPE_CHECKING:
    from seqstan.simulation.base import Simulation
    from seqstan.simulation.study import Study


def why_not_reusable(old: Spec, study: "Study") -> str | None:
    """None when the study's trials are the old spec's, at the same analyses or fewer."""
    from seqstan.simulation.policies import why_not_replayable

    new, arms = study.spec, max(len(study.model.arms), 2)
    if reason := why_not_replayable(new, study.model):
        return f"{reason}, and thresholds cannot be replayed on stored trials"
    if old.simulation.draft or new.simulation.draft:
        return "a draft neither keeps nor uses enough trials"
    if "spacing" in old.search.choose:
        return "their spacing was chosen by the search"
    before, after = _trial_keys(old), _trial_keys(new)
    if changed := [key for key in after if before[key] != after[key]]:
        return f"{changed[0]} differs, which changes the simulated trials"
    if not set(new.analyses.multiples) <= set(old.analyses.multiples):
        return "analyses.spacing has an analysis that was not simulated"
    kept = _kept_analyses(old, new)
    if kept[-1] != old.analyses.number - 1 and new.accrual is not None and new.accrual.paced:
        return "accrual is planned around the last analysis, and that has changed"
    stages = [next(k for k, t in enumerate(kept) if t >= stage) for stage in range(kept[-1] + 1)]
    shares = new.analyses.shares(arms)
    if [shares[stage] for stage in stages] != list(old.analyses.shares(arms)[: len(stages)]):
        return "analyses.allocation differs, which changes the simulated trials"
    if missing := [r for r in new.regions.values() if r not in old.regions.values()]:
        return f"the probability that {missing[0]} was not simulated"
    if unsearched := [s for s in new.calibrating_scenarios if s not in old.calibrating_scenarios]:
        return f"the scenario {unsearched[0]} was simulated only to confirm"
    if new.predictive_analyses:
        if kept[-1] != old.analyses.number - 1:
            return "the last analysis has changed, so the predictive rule needs new futures"
        if any({*new.predictions(t)} - {*old.predictions(k)} for t, k in enumerate(kept)):
            return "the predictive rule needs futures at an analysis that has none"
    return None


def reusable(old: Spec, study: "Study", simulations: "list[Simulation]") -> "list[Simulation]":
    """The simulations as the new spec sees them. Empty when they do not serve it."""
    if why_not_reusable(old, study):
        return []
    from seqstan.simulation.fits import last_rule_of

    new = study.spec
    known = {region: name for name, region in reversed(old.regions.items())}
    names = {name: known[region] for name, region in new.regions.items()}
    kept, rule = _kept_analyses(old, new), last_rule_of(new)
    served = (_with_effective(s, new) for s in simulations if s.precision != "pilot")
    return [
        s.restricted(kept, names, s.last_rule if s.subject.kind == "best" else rule) for s in served
    ]


def _with_effective(simulation: "Simulation", spec: Spec) -> "Simulation":
    """Runs of formats 1 and 2 have one comparison, and did not store where it is effective."""
    from seqstan.models.shared.comparisons import is_inside

    scenarios = {
        name: each
        if each.effective.size
        else replace(
            each, effective=is_inside(each.delta.reshape(1, -1), *spec.hypothesis.interval)
        )
        for name, each in simulation.scenarios.items()
    }
    return replace(simulation, scenarios=scenarios)


def _kept_analyses(old: Spec, new: Spec) -> list[int]:
    return [old.analyses.multiples.index(multiple) for multiple in new.analyses.multiples]


def _trial_keys(spec: Spec) -> dict[str, Any]:
    tables: tuple[str, ...] = (
        "model",
        "priors",
        "covariates",
        "hypothesis",
        "accrual",
        "clusters",
        "scenarios",
        "simulation",
    )
    tables += ("comparisons",)
    unsearched = {"simulation": {"drift", "engine"}}
    return {
        **{table: spec.model_dump(include={table}, exclude=unsearched) for table in tables},
        "the model object": id(spec.model.object),
        "analyses.randomization": spec.analyses.randomization,
        "analyses.strata": spec.analyses.strata,
        "success.stops": spec.stops_enrolment,
        "analyses.count": spec.analyses.count,
    }
