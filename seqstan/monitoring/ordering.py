"""The chance of evidence as strong as the real trial's, in trials simulated at other effects."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.calibration.inversion import LEAST_TRIALS, Curve
from seqstan.calibration.loop import replay
from seqstan.calibration.performance import Figures
from seqstan.calibration.policy import Condition, Policy, Rule, ScenarioRun, Thresholds
from seqstan.errors import SeqstanError
from seqstan.logits import logit_to_probit
from seqstan.models.shared.moved_scenarios import Scenario
from seqstan.monitoring.axis import Axis
from seqstan.monitoring.recalculation import STREAM, Trialled
from seqstan.monitoring.widths import Widths, widths
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.samples import sample_of
from seqstan.simulation.simulator import Purpose, Simulator
from seqstan.spec import Spec

_TRIALS_SHARE, _FEW_TRIALS = {True: 0.15, False: 0.1}, 2000  # at each effect, by `grouped`
_PILOT_POINTS, _PILOTS = 15, 4
_REACH = 6  # posterior sds to either side, which the first pilot spans
_PROBITS = np.array([-2.3, -1.5, 0, 1.5, 2.3])  # of chances that lie around the three to be found
_APART = 0.4  # posterior sds between effects, below which one serves for both
_FARTHEST_PROBIT = 4  # beyond it, fits are too rough to order trials by
_SAME_SPREAD = 0.03
_MOST_UNSEEN = 0.6  # of the variance of an estimate, in trials of a dozen patients
_CHECK_SHARE = 0.3
_POOL = 20_000  # trials of each scenario, among which those like the real one are sought


class Evidence(NamedTuple):
    """The real trial's posterior: its probit of H1, and its median and sd as effects.

    Another probit that is within `tie` of its own counts as equal to it.
    """

    probit: float
    tie: float
    median: float
    sd: float


class Chances(NamedTuple):
    """At each effect, the chance of evidence that is `at_least` as strong, and that is `stronger`.

    Those differ only for discrete outcomes.
    """

    at_least: Curve
    stronger: Curve


@dataclass(frozen=True)
class Ordered:
    """The chances at the present analysis `alone`, and by the `stagewise` ordering.

    The `simulated` effects correspond to those `effects` at the real trial's own precision, which
    have those `errors`.
    Where trials with the same evidence differ in their precision, as with an unknown sd, part of
    the scatter is in that. A limit's distance from the estimate must then `stretch` by so much.
    """

    simulated: Array
    effects: Array
    errors: Array
    stretch: Array
    alone: Chances
    stagewise: Chances | None


@dataclass(frozen=True)
class _Test:
    """Whether a trial's probit of exceeding the effect `bound` reaches `probit` at analysis `now`.

    It also counts as reached by an `earlier` success, and as missed by an earlier failure.
    """

    axis: Axis
    bound: float
    probit: float
    tie: float
    now: int
    analyses: int
    earlier: Thresholds | None = None

    def policy(self, margin: float) -> Policy:
        success, failure = np.full((2, self.analyses), np.nan)
        if self.earlier:
            success[: self.now], failure[: self.now] = (
                self.earlier.of(name)[: self.now] for name in ("success", "failure")
            )
        region = str(self.axis.beyond(self.bound).region)
        criteria = {self.now: (Condition(region, float(ndtr(self.probit + margin))),)}
        rule = Rule(False, success, criteria=criteria, every=False)
        binds = not np.isnan(failure).all()
        return Policy(rule, Rule(False, failure[:-1]) if binds else None, binds)

    def plain(self, simulated: SimulatedTrials, margin: float) -> Array:
        """Each scenario's chance by the surrogate alone."""
        policy, sample = self.policy(margin), sample_of(simulated)
        statuses = replay(policy, sample, policy.first_thresholds, map(ScenarioRun, sample))
        return np.array([status.succeeded.mean() for status in statuses.values()])

    def widths(self, trials: Trialled, effects: Array) -> Widths:
        region, sample = (
            str(self.axis.beyond(self.bound).region),
            sample_of(trials.simulated, _POOL),
        )
        logits = {name: own.posteriors[region][self.now, 0] for name, own in sample.items()}
        gaps = {name: logit_to_probit(own) - self.probit for name, own in logits.items()}
        return widths(self.axis, trials, self.now, effects, gaps)

    def rough(self, simulated: SimulatedTrials) -> Curve:
        return Curve(self.plain(simulated, -self.tie), np.empty(0), simulated.trials)

    def checked(self, trials: Trialled) -> Chances:
        policy, simulated = self.policy(-self.tie), trials.simulated
        runs = list(map(ScenarioRun, simulated.scenarios))
        found: Iterable[Figures] = trials.checked(
            policy, policy.first_thresholds, runs, _CHECK_SHARE
        ).values()
        at_least, errors = np.transpose([each.overall("success") for each in found])
        equal = self.plain(simulated, -self.tie) - self.plain(simulated, self.tie)
        return Chances(*(Curve(p, errors, simulated.trials) for p in (at_least, at_least - equal)))


def order_trials(
    simulator: Simulator,
    axis: Axis,
    spec: Spec,
    now: int,
    evidence: Evidence,
    sd: float,
    earlier: Thresholds | None,
    farthest: float,
) -> Ordered:
    """Simulate the analyses of `spec` at the effects that the evidence leaves in question.

    `sd` is a guess at that of a simulated trial's posterior. The chances at the analysis alone
    reach out to the probit `farthest`. The stagewise ones need the `earlier` boundaries.
    """
    analyses = spec.analyses
    job = replace(simulator.job, spec=spec, n=min(analyses.sizes or ()))
    simulator = Simulator(job, simulator.runner)  # the first one's fits have other bounds
    usual = effort_for(job, "full").trials
    trials = max(round(_TRIALS_SHARE[job.model.grouped] * usual), min(_FEW_TRIALS, usual))
    # Trials are compared at H1's bound, as the rules compare them, where counts can tie or earlier
    # stops have a part. Otherwise the posterior's median serves better: rescaling from there to the
    # real trial's precision moves a limit less.
    real, probit, tie = 0.0, evidence.probit, evidence.tie
    if abs(probit) > _FARTHEST_PROBIT or not (tie or (earlier and now)):
        real, probit, tie, sd = evidence.median, 0.0, 3 * tie, max(sd, evidence.sd)
    test, reach = _Test(axis, real, probit, tie, now, analyses.number), _REACH
    for attempts_left in reversed(range(_PILOTS)):
        centre = test.bound + probit * sd
        wanted = min(centre - reach * sd, -sd if earlier and now else np.inf), centre + reach * sd
        ends = list(map(axis.towards, wanted))
        effects = np.linspace(*ends, _PILOT_POINTS)  # type: ignore[call-overload]
        pilot = _pilot(simulator, job, replace(test, earlier=earlier), effects, trials)
        rough = test.rough(pilot).probits
        bound = test.bound
        if real and earlier and now:  # whose stops depend on how many sds it is from H1's bound
            sds = test.widths(Trialled.latest(simulator, pilot), effects).sds
            sd = float(np.interp(0, np.sort(rough), sds))
            bound = real * sd / evidence.sd
        is_short = np.equal(ends, wanted) & (rough[[0, -1]] * [-1, 1] < _PROBITS[-1])
        is_placed = abs(bound - test.bound) <= _SAME_SPREAD * abs(bound)
        if (is_placed and not is_short.any()) or not attempts_left:
            break
        test, reach = replace(test, bound=bound), reach * (2 if is_placed else 1)
    outermost = np.clip(farthest + 0.3, _PROBITS[-1], -ndtri(3 * LEAST_TRIALS / trials))
    wanted_alone = np.array([-outermost, 0.9 - outermost, 0, outermost - 0.9, outermost])
    stagewise = replace(test, earlier=earlier) if earlier and now else test
    chosen = _placed(test.rough(pilot), effects, wanted_alone)
    if earlier:
        chosen = np.append(chosen, _placed(stagewise.rough(pilot), effects, _PROBITS))
    effects = _thinned(chosen, _APART * np.diff(np.unique(chosen[:5])).min(initial=sd))
    scenarios = _scenarios(axis, effects, "effect")
    simulated = simulator.extend(scenarios, trials, _purpose(stagewise, scenarios), teaches=False)
    found = Trialled.latest(simulator, simulated)
    alone = test.checked(found)
    by_stage = alone if stagewise is test else stagewise.checked(found)
    sds, scatter, error = test.widths(found, effects)
    distances = (effects - test.bound) / sds
    stretch = (1 - np.minimum((distances * scatter) ** 2, _MOST_UNSEEN)) ** -0.5
    rescaled, errors = real + distances * evidence.sd, np.abs(distances) * evidence.sd * error
    return Ordered(effects, rescaled, errors, stretch, alone, by_stage if earlier else None)


def _pilot(
    simulator: Simulator, job: Job, test: _Test, effects: Array, trials: int
) -> SimulatedTrials:
    """A coarse simulation at many effects, whose fits teach the surrogate for the full one."""
    spec, scenarios = job.spec, _scenarios(test.axis, effects, "pilot")
    rule = {"on": "posterior", "all_of": (), "any_of": (test.axis.beyond(test.bound),)}
    changes = {
        "scenarios": scenarios,
        "success": spec.success.model_copy(update=rule),
        "failure": None,
        "simulation": spec.simulation.model_copy(update={"trials": trials, "method": "surrogate"}),
    }
    simulator.job = replace(job, spec=spec.model_copy(update=changes))
    return simulator.simulate(job.n, STREAM + 1, "coarse", _purpose(test, scenarios))


def _purpose(test: _Test, scenarios: Iterable[str]) -> Purpose:
    policy = test.policy(-test.tie)
    return Purpose(
        policy, list(map(ScenarioRun, scenarios)), policy.first_thresholds, False, checked=True
    )


def _scenarios(axis: Axis, effects: Array, word: str) -> Mapping[str, Scenario]:
    found = {f"{word} {i + 1}": axis.scenario(float(effect)) for i, effect in enumerate(effects)}
    if not (np.ptp(effects) and all(found.values())):
        raise SeqstanError(
            f"No key of scenarios.{axis.null} moves the effect through the range needed."
        )
    return {name: each for name, each in found.items() if each}


def _placed(rough: Curve, effects: Array, probits: Array) -> Array:
    """The effects at which a rough curve has those probits, or comes nearest to them."""
    y, known = np.maximum.accumulate(rough.probits), np.flatnonzero(rough.is_known)
    if len(known) < 2:
        return np.interp(probits, y + 1e-9 * np.arange(len(y)), effects)
    # Beyond what its few trials can show, the curve goes on as it was going.
    x, y = effects[known], y[known]
    beyond = (probits - probits.clip(y[0], y[-1])) * np.ptp(x) / max(np.ptp(y), 0.1)
    return (np.interp(probits, y, x) + beyond).clip(effects[0], effects[-1])


def _thinned(effects: Array, gap: float) -> Array:
    """In ascending order, with one in place of any that lie within `gap` of each other."""
    groups: list[list[float]] = []
    for effect in np.sort(effects):
        if not groups or effect - groups[-1][0] > gap:
            groups.append([])
        groups[-1].append(effect)
    return np.array([np.mean(group) for group in groups])
