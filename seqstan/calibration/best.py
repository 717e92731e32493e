"""The errors to spend, the spacing and the size that make trials shortest on average.

Thresholds always come from calibration, so every design that is tried holds alpha. That leaves the
optimiser one constraint, the power.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import expit, logit

from seqstan.arrays import Array
from seqstan.calibration.loop import replay
from seqstan.calibration.policy import Policy, Rule, RuleName, ScenarioRun
from seqstan.calibration.power import least_power
from seqstan.calibration.status import Status
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample

_REACH = 6.0  # of a share's logit: a smaller share of an error could hardly be calibrated
_SPACING_REACH = 2.5  # keeps analyses apart
_SIZE_UNIT = 0.08  # of the log size, which then matters about as much as a logit of a share
_STEP = 0.25
_ROUNDS = 12
_CLOSE_ENOUGH = 0.02  # percent of the cost; smaller gains only fit the trials' noise
_POWER_UNIT = 0.01


@dataclass(frozen=True)
class OpenErrors:
    """A rule whose errors are chosen. It spends `total`, or if not `exact` at most that."""

    total: float
    exact: bool
    first: float = 1.0


@dataclass(frozen=True)
class Plan:
    """A candidate design: its last size, every analysis' share of that, and its rules."""

    size: float
    fractions: Array
    policy: Policy


@dataclass(frozen=True)
class Problem:
    """The search for the plan of least mean cost, at a given power.

    `trials` gives a plan's sample, and by scenario the costs that `expected_cost` takes.
    `earliest` is the least first fraction, and None if the spacing is not to be chosen.
    """

    open_: dict[RuleName, OpenErrors]
    power: float
    trials: Callable[[Plan], tuple[Sample, dict[str, Array]]]
    earliest: float | None = None

    def outcome(self, plan: Plan) -> tuple[float, float]:
        """The mean expected cost, and the power."""
        (sample, costs), policy = self.trials(plan), plan.policy
        thresholds = calibrate(policy, sample)
        runs = dict.fromkeys(map(ScenarioRun, (*costs, *policy.power_under)))
        statuses = replay(policy, sample, thresholds, runs)
        cost = np.mean([expected_cost(statuses[ScenarioRun(k)], v) for k, v in costs.items()])
        return float(cost), least_power(policy, statuses)

    def best(self, start: Plan, smallest: float, largest: float, rounds: int = _ROUNDS) -> Plan:
        """Find the plan of least cost. Its power is approximate until `with_power` adjusts it."""
        from scipy.optimize import minimize  # slow to import, and most designs never need it

        point, reach = self._point(start)
        sizes = np.log([smallest / start.size, largest / start.size]) / _SIZE_UNIT
        bounds = [tuple(sizes), *((-r, r) for r in reach)]
        scale = self.outcome(start)[0]
        outcome = cache(lambda key: self.outcome(self._plan(start, np.array(key))))
        lowest, highest = np.transpose(bounds)

        def scaled(x: Array) -> Array:
            cost, power = outcome(tuple(x))
            return np.array([100 * cost / scale, (power - self.power) / _POWER_UNIT])

        def slopes(x: Array) -> Array:
            """Differences so wide that many trials change sides, which smooths their steps."""
            ends = [(x + sign * _STEP * np.eye(len(x))).clip(lowest, highest) for sign in (1, -1)]
            rises = [scaled(up) - scaled(down) for up, down in zip(*ends, strict=True)]
            return np.transpose(rises) / np.diag(ends[0] - ends[1]).clip(1e-9)

        found = minimize(
            lambda x: scaled(x)[0],
            np.append(0, point).clip(lowest, highest),
            method="SLSQP",
            jac=lambda x: slopes(x)[0].copy(),
            bounds=bounds,
            constraints={
                "type": "ineq",
                "fun": lambda x: scaled(x)[1],
                "jac": lambda x: slopes(x)[1].copy(),
            },
            options={"maxiter": rounds, "ftol": _CLOSE_ENOUGH},
        )
        return self._plan(start, found.x)

    def with_power(self, plan: Plan, power: Callable[[Policy], float]) -> Plan | None:
        """Scale every interim's errors as high as the power allows. None if no scale will do.

        As they shrink the design tends to one analysis, whose power is the most that there is.
        """

        def scaled(factor: float) -> Policy:
            policy = plan.policy
            for name, errors in self.open_.items():
                budget = policy.rules[name].targets.copy()
                interims = budget[: policy.last]
                interims[:] = _rounded(np.minimum(factor * interims, errors.total))
                policy = _with_budget(policy, name, budget, errors)
            return policy

        low, high = -_REACH, 0.3
        if power(scaled(np.exp(low))) < self.power:
            return None
        for step in range(9):
            # The answer is nearly always close to 1, so the first steps look there.
            middle = -0.3 if step == 0 else (low + high) / 2
            low, high = (
                (middle, high) if power(scaled(np.exp(middle))) >= self.power else (low, middle)
            )
        return replace(plan, policy=scaled(np.exp(low)))

    def _point(self, plan: Plan) -> tuple[Array, Array]:
        """Each value as the logit of its share of the next, and how far each logit may go."""
        parts = []
        for name, errors in self.open_.items():
            spent = _spent(plan.policy.rules[name])
            parts.append(_shares(spent if errors.exact else np.append(spent, errors.total)))
        reach = [_REACH] * sum(map(len, parts))
        if self.earliest is not None:
            parts.append(_shares((plan.fractions - self.earliest).clip(1e-3)))
            # The first analysis may be as early as is allowed.
            reach += [_REACH, *[_SPACING_REACH] * len(plan.fractions)][: len(parts[-1])]
        return np.concatenate([np.empty(0), *parts]), np.array(reach)

    def _plan(self, start: Plan, point: Array) -> Plan:
        policy, fractions, rest = start.policy, start.fractions, point[1:]
        for name, errors in self.open_.items():
            budget = policy.rules[name].targets.copy()
            on = ~np.isnan(budget)
            own, rest = np.split(rest, [on.sum() - errors.exact])
            budget[on] = errors.total * _cumulative(own)[: on.sum()]
            policy = _with_budget(policy, name, budget, errors)
        if self.earliest is not None:
            fractions = self.earliest + (1 - self.earliest) * _cumulative(rest)
        return Plan(start.size * float(np.exp(_SIZE_UNIT * point[0])), fractions, policy)


def expected_cost(status: Status, costs: Array) -> float:
    """The mean cost of the trials, from the cumulative `costs` by analysis.

    Those have a row for each comparison's own arm, one for what lasts until the trial stops, and
    one for what the follow-up adds where enrolment closes.
    """
    *own, follow_up = costs
    stops = zip(own, [*status.decided_at, status.ended], strict=True)
    until_stop = sum(cost[stop].mean() for cost, stop in stops)
    return float(until_stop + follow_up[status.ended[status.closed]].sum() / status.trials)


def _spent(rule: Rule) -> Array:
    return rule.targets[rule.active]


def _shares(values: Array) -> Array:
    return logit((values[:-1] / values[1:]).clip(1e-6, 1 - 1e-6))


def _cumulative(shares: Array) -> Array:
    """Increasing values that end at 1."""
    return np.append(np.cumprod(expit(shares)[::-1])[::-1], 1.0)


def _with_budget(policy: Policy, name: RuleName, budget: Array, errors: OpenErrors) -> Policy:
    budget[0] = np.minimum(budget[0], errors.first)
    return policy.spending(name, budget)


def _rounded(errors: Array) -> Array:
    """Round errors to three figures, as they are printed."""
    return np.array([float(f"{error:.3g}") for error in errors])
