"""The chance of evidence as strong as the real trial's, in trials simulated at other effects.

An effect is delta's distance from the bound of H1, positive towards H1, on a scale on which its
posterior is about symmetric.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
from seqstan.models.shared.moved_scenarios import Scenario, effect_mover, is_possible
from seqstan.models.shared.scales import RANGES, from_scale, to_scale
from seqstan.monitoring.recalculation import STREAM, Trialled
from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.samples import sample_of
from seqstan.simulation.simulator import Purpose, Simulator
from seqstan.spec import Spec
from seqstan.spec.criteria import Criterion

NORMAL_WIDTH = 2 * ndtri(0.975)  # of a 95% interval, in sds
_TRIALS_SHARE, _FEW_TRIALS = {True: 0.15, False: 0.1}, 2000  # at each effect, by `grouped`
_PILOT_SHARE, _FEW_PILOT_TRIALS, _PILOT_POINTS, _PILOTS = 0.1, 300, 15, 4
_REACH = 6  # posterior sds to either side, which the first pilot spans
_PROBITS = np.array([-2.3, -1.5, 0, 1.5, 2.3])  # of chances that lie around the three to be found
_APART = 0.4  # posterior sds between effects, below which one serves for both
_FARTHEST_PROBIT = 4  # beyond it, fits are too rough to order trials by
_SAME_SPREAD = 0.03
_MOST_UNSEEN = 0.6  # of the variance of an estimate, in trials of a dozen patients
_SKEWED = 0.15  # the difference between an interval's two halves, as a share of it
_BISECTIONS = 10
_CHECK_SHARE = 0.3


@dataclass(frozen=True)
class Axis:
    """Effects, as deltas and as scenarios that differ from the one named `null` in nothing else."""

    job: Job
    null: str
    scale: str

    @classmethod
    def of(cls, job: Job, null: str, quantiles: Array) -> "Axis":
        """On the model's scale for delta, unless the posterior's `quantiles` are skewed there.

        A ratio whose model does not say so is then put on the log scale.
        """

        def skew(scale: str) -> float:
            low, middle, high = to_scale(scale, quantiles)
            return abs(low + high - 2 * middle) / (high - low)

        own, ends = job.model.delta_scale, job.spec.hypothesis.interval
        least = min(*quantiles, *filter(np.isfinite, ends))
        is_ratio = own == "identity" and least > 0 and skew(own) > max(_SKEWED, skew("log"))
        return cls(job, null, "log" if is_ratio else own)

    @property
    def _sign_and_bound(self) -> tuple[int, float]:
        lower, upper = self.job.spec.hypothesis.interval
        sign, bound = (1, lower) if np.isfinite(lower) else (-1, upper)
        return sign, float(to_scale(self.scale, np.array(bound)))

    def effect(self, delta: Array) -> Array:
        sign, bound = self._sign_and_bound
        return sign * (to_scale(self.scale, delta) - bound)

    def delta(self, effect: float) -> float:
        sign, bound = self._sign_and_bound
        return float(from_scale(self.scale, np.array(bound + sign * effect)))

    def beyond(self, effect: float) -> Criterion:
        """The region of the effects that are larger."""
        side = "lower" if self._sign_and_bound[0] > 0 else "upper"
        bound = self.delta(effect) if effect else getattr(self.job.spec.hypothesis, side)
        return Criterion.model_validate({side: bound})

    @cached_property
    def _moved(self) -> Callable[[float], Scenario | None]:
        return effect_mover(self.job.model, self.job.spec, self.null)

    def scenario(self, effect: float) -> Scenario | None:
        """None if the model has no such effect."""
        model, spec = self.job.model, self.job.spec
        found = self._moved(float(to_scale(model.delta_scale, np.array(self.delta(effect)))))
        return found if found and is_possible(model, spec, found, self.job.n) else None

    def towards(self, effect: float) -> float:
        """That effect, or the nearest to it that the model has."""
        if self.scenario(effect):
            return effect
        possible = 0.0
        for _ in range(_BISECTIONS):
            middle = (possible + effect) / 2
            possible, effect = (middle, effect) if self.scenario(middle) else (possible, middle)
        return possible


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

    The `simulated` effects correspond to those `effects` at the real trial's own precision.
    Where trials with the same evidence differ in their precision, as with an unknown sd, part of
    the scatter is in that. A limit's distance from the estimate must then `stretch` by so much.
    """

    simulated: Array
    effects: Array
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
    for _ in range(_PILOTS):
        centre = test.bound + probit * sd
        wanted = min(centre - reach * sd, -sd if earlier and now else np.inf), centre + reach * sd
        ends = list(map(axis.towards, wanted))
        effects = np.linspace(*ends, _PILOT_POINTS)  # type: ignore[call-overload]
        pilot = _pilot(simulator, job, replace(test, earlier=earlier), effects, trials)
        rough = test.rough(pilot).probits
        ratio = float(np.interp(0, np.sort(rough), evidence.sd / _sds(test, pilot)[0]))
        is_short = np.equal(ends, wanted) & (rough[[0, -1]] * [-1, 1] < _PROBITS[-1])
        if real and earlier and now and abs(test.bound * ratio / real - 1) > _SAME_SPREAD:
            # Earlier stops depend on how many sds the bound is from H1's.
            test, sd = replace(test, bound=real / ratio), evidence.sd / ratio
        elif is_short.any():
            reach *= 2
        else:
            break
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
    sds, scatter = _sds(test, simulated)
    distances = (effects - test.bound) / sds
    stretch = (1 - np.minimum((distances * scatter) ** 2, _MOST_UNSEEN)) ** -0.5
    return Ordered(
        effects, real + distances * evidence.sd, stretch, alone, by_stage if earlier else None
    )


def _pilot(
    simulator: Simulator, job: Job, test: _Test, effects: Array, trials: int
) -> SimulatedTrials:
    """Few trials at many effects, which teach the surrogate and show where more are needed."""
    spec, scenarios = job.spec, _scenarios(test.axis, effects, "pilot")
    few = max(round(_PILOT_SHARE * trials), _FEW_PILOT_TRIALS)
    rule = {"on": "posterior", "all_of": (), "any_of": (test.axis.beyond(test.bound),)}
    changes = {
        "scenarios": scenarios,
        "success": spec.success.model_copy(update=rule),
        "failure": None,
        "simulation": spec.simulation.model_copy(update={"trials": few, "method": "surrogate"}),
    }
    simulator.job = replace(job, spec=spec.model_copy(update=changes))
    return simulator.simulate(job.n, STREAM + 1, "full", _purpose(test, scenarios))


def _purpose(test: _Test, scenarios: Iterable[str]) -> Purpose:
    policy = test.policy(-test.tie)
    return Purpose(
        policy, list(map(ScenarioRun, scenarios)), policy.first_thresholds, False, checked=True
    )


def _scenarios(axis: Axis, effects: Array, word: str) -> Mapping[str, Scenario]:
    found = {f"{word} {i + 1}": axis.scenario(float(effect)) for i, effect in enumerate(effects)}
    if not (np.ptp(effects) and all(found.values())):
        raise SeqstanError(f"No key of scenarios.{axis.null} moves delta through the range needed.")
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


def _sds(test: _Test, simulated: SimulatedTrials) -> Array:
    """By scenario, the posterior sd of a simulated trial that has just the real one's evidence.

    A second row has the scatter of its log. A scenario that gives next to no such trials takes the
    values of its neighbour.
    """
    region, found = str(test.axis.beyond(test.bound).region), []
    for name, trials in sample_of(simulated, 20_000).items():
        gaps = logit_to_probit(trials.posteriors[region][test.now, 0]) - test.probit
        near = np.argsort(np.abs(gaps))[: len(gaps) // 10]
        logs = np.log(posterior_sds(test.axis, simulated, name, test.now, near))
        near, logs = near[np.isfinite(logs)], logs[np.isfinite(logs)]
        terms = np.vander(gaps[near], 2 + simulated.discrete, increasing=True)
        fitted = np.linalg.lstsq(terms, logs)[0]
        scatter = np.linalg.norm(logs - terms @ fitted) / max(len(logs), 1) ** 0.5
        found.append((np.abs(gaps[near]).min(initial=np.inf), np.exp(fitted[0]), scatter))
    distances, *values = np.transpose(found)
    known = np.flatnonzero(distances <= distances.min() + 0.3)
    return np.array([np.interp(np.arange(len(found)), known, each[known]) for each in values])


def posterior_sds(
    axis: Axis, simulated: SimulatedTrials, scenario: str, analysis: int, trials: Array
) -> Array:
    """Those trials' posterior sds of the effect, from the widths of their 95% intervals."""
    (group,) = simulated.groups
    deltas = group.quantiles(analysis, group.scenarios[scenario].rows[analysis, trials])
    # The surrogate's lower end of a ratio that it takes for a difference may fall below 0.
    ends = axis.effect(np.where(deltas > RANGES[axis.scale][0], deltas, np.nan))
    return np.abs(ends[:, 2] - ends[:, 0]) / NORMAL_WIDTH
