"""Which of one spec's simulations serve another spec."""

from typing import TYPE_CHECKING, Any

from seqstan.spec import Spec

if TYPE_CHECKING:
    from seqstan.simulation.base import Simulation


def why_not_reusable(old: Spec, new: Spec) -> str | None:
    """None when the new spec's trials are the old one's, at the same analyses or fewer."""
    if old.named_arms or new.named_arms:
        return "with several arms, the thresholds decide which patients a trial goes on to enrol"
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
    shares = new.analyses.treatment_shares
    if [shares[stage] for stage in stages] != list(old.analyses.treatment_shares[: len(stages)]):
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


def reusable(old: Spec, new: Spec, simulations: "list[Simulation]") -> "list[Simulation]":
    """The simulations as the new spec sees them. Empty when they do not serve it."""
    if why_not_reusable(old, new):
        return []
    from seqstan.simulation.fits import last_rule_of

    known = {region: name for name, region in reversed(old.regions.items())}
    names = {name: known[region] for name, region in new.regions.items()}
    kept, rule = _kept_analyses(old, new), last_rule_of(new)
    return [s.restricted(kept, names, rule) for s in simulations if s.precision != "pilot"]


def _kept_analyses(old: Spec, new: Spec) -> list[int]:
    return [old.analyses.multiples.index(multiple) for multiple in new.analyses.multiples]


def _trial_keys(spec: Spec) -> dict[str, Any]:
    tables = ("model", "priors", "covariates", "hypothesis", "accrual", "scenarios", "simulation")
    unsearched = {"simulation": {"drift"}}
    return {
        **{table: spec.model_dump(include={table}, exclude=unsearched) for table in tables},
        "the model object": id(spec.model.object),
        "analyses.randomization": spec.analyses.randomization,
        "success.stops": spec.success.stops,
        "analyses.count": spec.analyses.count,
    }
