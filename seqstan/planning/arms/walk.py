"""One pass through the analyses: trials go on as the rules decide, and open thresholds are set."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.calibration.arms import ArmRules, Fates, threshold_for
from seqstan.calibration.base import RuleName, Thresholds
from seqstan.calibration.cuts import CutLimits
from seqstan.calibration.thresholds import scaled_success
from seqstan.logits import probit_to_logit
from seqstan.models.shared.comparisons import effective_arms
from seqstan.simulation.arm_questions import Kind
from seqstan.simulation.arm_reading import Doubt, Reader, Reading, TrialStates
from seqstan.simulation.base import AuditEntry
from seqstan.spec.arms import CONTROL
from seqstan.surrogate.base import Estimates
from seqstan.surrogate.settings import NEAR, PREDICTIONS, Statistic
from seqstan.trial.steering import adaptive_shares


class Lane(NamedTuple):
    """A scenario's trials, under a failure rule that they may not `obey`.

    If they `overlook` false successes, every such chance is seen, as scaling thresholds needs.
    """

    scenario: str
    obey: bool = True
    overlook: bool = False


class Decision(NamedTuple):
    """The trials with an arm just `above` one threshold or just `below` it, and its `doubt`."""

    rule: RuleName
    analysis: int
    above: Array
    below: Array
    doubt: Doubt


@dataclass
class Paths:
    """One lane's trials. Lists are by analysis, and `weights` are as in `Steering`.

    `probits` are by statistic and then analysis, of shape (trials, arms).
    """

    fates: Fates
    deltas: Array
    weights: Array
    measures: list[dict[str, Array]] = field(default_factory=list)
    probits: dict[Statistic, dict[int, Array]] = field(default_factory=dict)
    decisions: list[Decision] = field(default_factory=list)
    false_logits: dict[int, Array] = field(default_factory=dict)


class Pass(NamedTuple):
    """A pass that `trains` teaches the surrogate, and the `last` one settles close outcomes.

    One that is `reported` has fixed thresholds, and keeps what the result says of its trials.
    """

    trials: int
    trains: bool
    last: bool
    reported: bool


class Walk:
    """`guess` gives the fixed thresholds, and any that only a whole pass can set."""

    def __init__(
        self, reader: Reader, design: ArmRules, lanes: list[Lane], guess: Thresholds, kind: Pass
    ) -> None:
        self._reader, self._design, self._lanes, self._pass = reader, design, lanes, kind
        self._job, self._rules, self._final = reader.job, design.rules, guess.final
        self.thresholds = Thresholds(guess.success.copy(), guess.failure.copy())
        self.paths: dict[Lane, Paths] = {}
        self.discrete = False

    def run(self) -> "Walk":
        for t in range(self._rules.last + 1):
            reading = self._arrive(t)
            for name in self._design.order(t):
                self._decide(name, t, reading)
                if name == "failure" and self._design.best:
                    reading = self._among_the_rest(t, reading)
            for paths in self.paths.values():
                if self._design.best:  # the one arm not dropped is the best, whatever the rules
                    paths.fates.leave(t, _is_alone(~paths.fates.dropped), "success")
                paths.fates.close(t)
            if t < self._rules.last:
                self._allocate(t, reading)
            if self._pass.last:
                self._reader.release(t)
        if self._design.scales and not self._pass.reported:
            seen = [self.paths[lane].false_logits for lane in self._lanes if lane.overlook]
            self.thresholds = replace(
                self.thresholds, success=scaled_success(self._rules.success, seen)
            )
        return self

    def _read(
        self, kind: Kind, t: int, asked: dict[Lane, Array], earlier: Reading | None = None
    ) -> Reading:
        standings: dict[Hashable, TrialStates] = {}
        for lane, arms in asked.items():
            weights, in_trial = np.empty((0, *arms.shape), bool), np.ones(arms.shape, bool)
            if paths := self.paths.get(lane):
                weights, in_trial = paths.weights[:t], paths.fates.in_trial
            arms = arms & ~_is_alone(arms) if kind == "best" else arms
            standings[lane] = TrialStates(lane.scenario, weights, arms, in_trial)
        return self._reader.read(kind, t, standings, earlier)

    def _arrive(self, t: int) -> Reading:
        """Take the trials to that analysis."""
        design, job = self._design, self._job
        adapts = design.best and job.spec.analyses.adaptive is not None
        needed = bool(design.order(t)) or adapts
        everyone = np.tile(design.judged, (self._pass.trials, 1))
        asked = {k: (self.paths[k].fates.open if t else everyone) & needed for k in self._lanes}
        reading = self._read("best" if design.best else "delta", t, asked)
        for lane in self._lanes:
            if t == 0:
                deltas = reading.deltas[lane]
                fates = Fates(design, effective_arms(job.model, job.spec.hypothesis, deltas))
                self.paths[lane] = Paths(fates, deltas, np.empty((0, *everyone.shape), bool))
            self.paths[lane].measures.append(reading.measures[lane])
        self.discrete |= reading.discrete
        return reading

    def _among_the_rest(self, t: int, earlier: Reading) -> Reading:
        asked = {}
        for lane, paths in self.paths.items():
            has_dropped = (paths.fates.left == t).any(axis=1, keepdims=True)
            asked[lane] = paths.fates.open & has_dropped
        return self._read("best", t, asked, earlier)

    def _by_trial(self, reading: Reading, lane: Lane, tables: list[Array]) -> Array:
        found = reading.by_trial(lane, tables)
        if self._design.best:
            found[_is_alone(self.paths[lane].fates.open)] = np.inf
        return found

    def _decide(self, name: RuleName, t: int, reading: Reading) -> None:
        rule, kind, final = self._rules.named[name], self._pass, self._final
        statistic = self._rules.conditions(name, t)[0].statistic
        calibrating = rule.budget is not None and not kind.reported
        thresholds = getattr(self.thresholds, name)

        calibrated = lru_cache(1)(partial(self._calibrated, name, t, reading, statistic))

        def threshold() -> float:
            if calibrating:
                thresholds[t] = calibrated(tuple(reading.tables(statistic, final)))
            return float(ndtri(thresholds[t]))

        aim = (name, statistic, threshold, final)
        self._keep_audit(reading.learn(*aim, again=kind.trains, reported=kind.reported), name)
        if kind.last:
            reading.refine(*aim, calibrating=calibrating)
        z, probits = threshold(), [table.z for table in reading.tables(statistic, final)]
        keeps = kind.reported and kind.last
        doubts = reading.doubts(statistic, z, final) if keeps and np.isfinite(z) else {}
        for lane, paths in self.paths.items():
            fates = paths.fates
            own = np.where(fates.open, self._by_trial(reading, lane, probits), np.float32(np.nan))
            if keeps and lane.obey:
                self._keep(paths, statistic, t, own)
            if name == "failure" and not lane.obey:
                continue
            met = own >= z if name == "success" else own < z
            if lane in doubts:
                near = np.abs(own - z) < NEAR
                sides = (np.nonzero(near & side)[0] for side in (own >= z, own < z))
                paths.decisions.append(Decision(name, t, next(sides), next(sides), doubts[lane]))
            if name == "success" and lane.overlook:
                paths.false_logits[t] = fates.at_stake(name, probit_to_logit(own))[0]
                met &= fates.effective
            fates.leave(t, met, name)

    def _calibrated(
        self,
        name: RuleName,
        t: int,
        reading: Reading,
        statistic: Statistic,
        tables: tuple[Estimates, ...],
    ) -> float:
        logits = [table.logits for table in tables]
        spending = [
            (paths.fates, self._by_trial(reading, lane, logits))
            for lane, paths in self.paths.items()
            if lane.scenario in self._rules.under(name) and (lane.obey or name == "success")
        ]
        limits = CutLimits.of(
            sharp=reading.sharp, predictive=statistic in PREDICTIONS, fails=name == "failure"
        )
        budget = float(self._rules.named[name].targets[t])
        return threshold_for(name, budget, spending, logits, limits)

    def _keep(self, paths: Paths, statistic: Statistic, t: int, probits: Array) -> None:
        """An arm that has left at this analysis keeps the value that it left by."""
        statistic = "best" if self._design.best else statistic
        kept = paths.probits.setdefault(statistic, {})
        kept[t] = np.where(np.isnan(probits), kept.get(t, probits), probits)

    def _keep_audit(
        self, entries: list[AuditEntry], rule: RuleName | Literal["allocation"]
    ) -> None:
        for entry in entries:
            own = entry["analysis"] == len(next(iter(self.paths.values())).measures)
            self._reader.work.audit.append({**entry, "rule": rule if own else entry["rule"]})

    def _allocate(self, t: int, reading: Reading) -> None:
        """Set each arm's weight for the places that follow."""
        adaptive, arms, kind = self._job.spec.analyses.adaptive, self._job.model.arms, self._pass
        weights = {lane: paths.fates.in_trial for lane, paths in self.paths.items()}
        if adaptive:
            control = arms.index(CONTROL) if adaptive.control is not None else None
            competing = {k: v & (np.arange(len(arms)) != control) for k, v in weights.items()}
            if not self._design.best:
                reading = self._read("best", t, competing)
            # Shares depend on the whole range of chances, and most on that of an average arm.
            aim = (lambda: float(ndtri(1 / len(arms))), self._final)
            audit = reading.learn(
                "success",
                "posterior",
                *aim,
                again=kind.trains,
                reported=kind.reported,
                loosely=True,
            )
            self._keep_audit(audit, "allocation")
            probits = [table.z for table in reading.tables("posterior", self._final)]
            for lane, paths in self.paths.items():
                best = reading.by_trial(lane, probits)
                best[_is_alone(competing[lane])] = np.inf
                if kind.reported and kind.last and lane.obey:
                    self._keep(paths, "best", t, np.where(competing[lane], best, np.nan))
                shares = adaptive_shares(best, weights[lane], adaptive, control)
                weights[lane] = shares.astype(np.float32)
        for lane, paths in self.paths.items():
            paths.weights = np.concatenate([paths.weights, weights[lane][np.newaxis]])


def _is_alone(arms: Array) -> Array:
    return arms & (arms.view(np.int8) @ np.ones((arms.shape[1], 1), np.int8) == 1)
