"""The search for the design with the least mean expected size, and what to set beside it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.best import OpenErrors, Plan, Problem
from seqstan.calibration.correction import allowing_as
from seqstan.calibration.policy import Policy, RuleName
from seqstan.calibration.power import PowerCurve, least_power, power_of, smallest_n
from seqstan.calibration.respacing import Respacing
from seqstan.calibration.spending import spend
from seqstan.calibration.thresholds import calibrate
from seqstan.calibration.trials import Sample
from seqstan.errors import SeqstanError
from seqstan.planning.anchors import Anchors
from seqstan.planning.bracket import ratio
from seqstan.planning.planner import Planner
from seqstan.planning.search import Answer, Search
from seqstan.results.records import ComparedDesign, OptimumRecord
from seqstan.spec import Spec

_MOST_INFLATION = 2.0  # without a limit; the best designs lie well within it
_TRADE_OFF = (1.02, 1.06, 1.12, 1.2, 1.35)
_ROUGH_TRIALS = 40_000
_NEARBY_ROUNDS = 3  # from a neighbouring size's best design
_PARTNER = 0.8  # of n, for the slopes at a new spacing
_MEASURES = {"patients": "expected_n", "events": "expected_events", "duration": "expected_duration"}


class BestSearch(Search):
    """The search for the least expected size. It leaves the planner with the spec that it chose.

    Errors are always chosen on stored trials. Where the design's own must advance stage by stage,
    those only stand in for them, and the ordinary search then finds n.
    """

    def __init__(self, planner: Planner) -> None:
        super().__init__(planner, stored=True)
        self._asked, self._settings = planner.spec, planner.spec.search
        self._open = _open_errors(planner.spec)
        by_events = planner.spec.analyses.count == "events"
        self._measure = self._settings.measure or ("events" if by_events else "patients")
        self._keys: dict[str, Any] = {}
        self._plan = Plan(0, self._fractions, planner.policy)
        self._at_limit, self._single = False, 0

    @property
    def _multiple(self) -> float:
        return float(self._planner.spec.analyses.multiples[-1])

    @property
    def _fractions(self) -> Array:
        return np.array(self._planner.spec.analyses.multiples, float) / self._multiple

    def run(self) -> Answer:
        self._place_anchors()
        base = self.anchors.nearest(self._first_answer())
        single, largest = self._limits(base)
        plan = replace(self._plan, size=min(1.1 * single, largest))
        if "spacing" in self._settings.choose and self._planner.policy.last:
            plan = self._respaced(self._problem(base, _ROUGH_TRIALS), plan, single, largest)
            self._planner.progress.say("The chosen spacing needs trials of its own.")
            self._adopt(plan)
            base = self.clipped(plan.size / self._multiple)
            self.first_anchors, self.first_answer = [self.clipped(_PARTNER * base), base], None
            for n in self.first_anchors:
                self._simulate(n, "coarse", 2.5)
            plan = replace(plan, fractions=self._fractions)
        self._plan = self._problem(base).best(plan, single, largest)
        self._at_limit = math.isclose(self._plan.size, largest, rel_tol=1e-3)
        self._adopt(self._plan)
        n = self.clipped(math.floor(self._plan.size / self._multiple))
        return self._steered(base, n, single, largest) if self._planner.advances else self.refine(n)

    def allow_as(self, policy: Policy) -> None:
        super().allow_as(policy)
        self._plan = replace(self._plan, policy=allowing_as(self._plan.policy, policy))

    def _steered(self, base: int, n: int, single: int, largest: float) -> Answer:
        """Choose again, allowing for the power that steering adds or loses, and then find n."""
        planner, problem = self._planner, self._problem(base)
        steered = planner.search(n, "coarse", 3).steered
        assert steered is not None
        gain = least_power(planner.policy, steered.statuses) - problem.outcome(self._plan)[1]
        problem = replace(problem, power=self.target - gain)
        self._plan = problem.best(self._plan, 0.7 * single, largest, _NEARBY_ROUNDS)
        self._adopt(self._plan)
        n, self._single = self.clipped(self._plan.size / self._multiple), single
        self.anchors = Anchors(planner.policy, [], steered=True)
        self.first_anchors, self.first_answer = [self.clipped(_PARTNER * n), n], None
        for each in self.first_anchors:
            self._simulate(each, "coarse", 2.5)
        answer = self.refine(self._first_answer())
        if self._settings.inflation and answer.n * self._multiple > largest:
            planner.warnings.append(
                f"The last analysis has {answer.n * self._multiple / single:.3f} times the size "
                "that one analysis needs, which is more than search.inflation. The errors were "
                "chosen on trials in which no arm leaves, and the design's own need more."
            )
        return answer

    def refine(self, n: int) -> Answer:
        """Simulate in full, and spend what the power leaves at the interims."""
        if self.anchors.steered:
            return super().refine(n)
        self._simulate(base := n, "full", 1.4)
        # The limit is found once: it would move with the noise of each simulation.
        self._single, largest = self._limits(base)
        most, growth = self.clipped(math.floor(largest / self._multiple)), 0.02
        if self._at_limit and ratio(most, base) <= self.anchors.reach(base):
            n = most  # the rougher trials may have put the limit too low
        while True:
            if ratio(n := min(n, most), base) > self.anchors.reach(base):
                self._simulate(base := n, "full", 1.4)
            sample = (
                self.anchors.sample(n) if n == base else self.anchors.whole_curve(base, n).sample(n)
            )
            if plan := self._problem(base).with_power(self._plan, _power_on(sample)):
                self._adopt(plan)
                return Answer(n, calibrate(plan.policy, sample), base)
            if n == most:
                break
            n, growth = math.ceil((1 + growth) * n), 1.5 * growth
        raise SeqstanError(
            f"No design with these rules has a power of {self.target:g} within "
            f"{most * self._multiple:,.0f} {self._asked.analyses.unit}, where one analysis needs "
            f"about {self._single:,}. Raise search.inflation or search.max_n, or stop less readily "
            "where the rules are fixed."
        )

    def _limits(self, base: int) -> tuple[int, float]:
        """The size that one analysis needs, and the largest that the last may have."""
        alpha = self._asked.success.overall_error
        single = self.one_analysis_size(base, alpha, self.anchors.by_n[base].trials)
        if single is None:
            raise SeqstanError(
                "The size of a trial with one analysis could not be found near that of this "
                "design. Give search.anchors on either side of it."
            )
        largest = (self._settings.inflation or _MOST_INFLATION) * single
        if (largest := min(largest, self.high * self._multiple)) < single:
            raise SeqstanError(
                f"search.max_n allows {largest:,.0f} {self._asked.analyses.unit} at the last "
                f"analysis, and no design has the power with fewer than about {single:,}."
            )
        return single, largest

    def _problem(self, base: int, trials: int | None = None) -> Problem:
        pair = (base, self.anchors.partner(base, base + 1))
        a, b = (self.anchors.sample(n, trials or self.anchors.curve_trials) for n in pair)
        curve, multiple = PowerCurve(self.anchors.policy, base, a, pair[1], b), self._multiple
        names = self._settings.minimise or ()
        ends = {name: np.array([self._costs(n, name) for n in pair]) for name in names}

        def at(plan: Plan) -> tuple[Sample, dict[str, Array]]:
            way = (plan.size / multiple - base) / (pair[1] - base)
            return curve.sample(plan.size / multiple), {
                k: (1 - way) * v[0] + way * v[1] for k, v in ends.items()
            }

        return Problem(self._open, self.target, at)

    def _costs(self, n: int, scenario: str) -> Array:
        """The means of what is minimised, in the rows that `expected_cost` takes."""
        spec, measures = self._planner.spec, self.anchors.by_n[n].scenarios[scenario].measures
        means = {name: values.mean(axis=1) for name, values in measures.items()}
        costs = np.zeros((len(spec.comparison_names) + 2, spec.analyses.number))
        if key := {"duration": "time", "events": "events"}.get(self._measure):
            costs[-2:] = means[key], means.get(f"follow_up_{key}", means[key]) - means[key]
            return costs
        for arm in self._planner.study.model.arms:
            saves = arm in spec.comparison_names and spec.analyses.places == "lost"
            costs[spec.comparison_names.index(arm) if saves else -2] += means[arm]
        return costs

    def _respaced(self, problem: Problem, start: Plan, single: int, largest: float) -> Plan:
        """A posterior rule that spends the same errors stands in for a predictive one."""
        given, policy, rng = start.fractions, start.policy, np.random.default_rng(0)
        sample = problem.trials(start)[0]
        bridges = {name: Respacing(given, trials, rng) for name, trials in sample.items()}

        def at(plan: Plan) -> tuple[Sample, dict[str, Array]]:
            sample, costs = problem.trials(plan)
            moved = {
                name: bridges[name].at(trials, plan.fractions) for name, trials in sample.items()
            }
            return moved, {
                name: np.array([_costs_at(plan.fractions, given, own) for own in each])
                for name, each in costs.items()
            }

        stops = "trial" if policy.stops_enrolment else policy.stops
        plain = replace(policy, success=replace(policy.success, predictive=False), stops=stops)
        plain = replace(plain, failure=policy.failure and replace(policy.failure, predictive=False))
        free = replace(problem, trials=at, earliest=self._settings.least_first_share)
        found = free.best(replace(start, policy=plain), single, largest)
        for name in self._open:
            policy = policy.spending(name, found.policy.rules[name].targets)
        return replace(found, policy=policy)

    def _adopt(self, plan: Plan) -> None:
        keys: dict[str, Any] = {}
        for name in self._open:
            rule = plan.policy.rules[name]
            keys[f"{name}.{self._asked.rules[name].error_key}"] = rule.targets[rule.active].tolist()
        if "spacing" in self._settings.choose:
            multiples = plan.fractions / plan.fractions[0]
            keys["analyses.spacing"] = (np.floor(100 * multiples + 1e-6) / 100).tolist()
        self._keys, multiple = keys, self._multiple
        self._planner.adopt(self._asked.settled(keys))
        analyses = self._planner.spec.analyses
        self.low = analyses.smallest_n
        self.high = min(math.floor(self.high * multiple / self._multiple), analyses.largest_n)
        self.anchors = Anchors(self._planner.policy, self._planner.simulations, steered=False)

    def record(self, answer: Answer, scenarios: Mapping[str, Mapping[str, Any]]) -> OptimumRecord:
        names, key = self._settings.minimise or (), _MEASURES[self._measure]
        record: OptimumRecord = {
            "keys": self._keys,
            "scenarios": list(names),
            "measure": self._measure,
            "mean_expected": float(np.mean([scenarios[name][key] for name in names])),
            "inflation": self._settings.inflation,
            "one_analysis_size": self._single,
            "compared": [],
            "trade_off": [],
        }
        if self.anchors.steered:  # other designs' sizes would each need a search of their own
            return record
        problem = self._problem(answer.base, _ROUGH_TRIALS)
        plan = Plan(answer.n * self._multiple, self._fractions, self._planner.policy)
        # So few trials misjudge the power, but alike for every design that is compared.
        problem = replace(problem, power=problem.outcome(plan)[1])
        record["compared"] = list(self._spending_functions(problem, plan))
        record["trade_off"] = list(_trade_off(problem, plan, self._single))
        return record

    def _spending_functions(self, problem: Problem, best: Plan) -> Iterator[ComparedDesign]:
        """The usual spending functions at the same spacing, each spending the whole error."""
        for function in ("obrien-fleming", "pocock"):
            policy = best.policy
            for name, errors in self._open.items():
                rule = policy.rules[name]
                budget = spend(function, None, errors.total, best.fractions[: len(rule.active)])
                policy = policy.spending(name, np.where(rule.active, budget, np.nan))
            if found := _smallest(problem, replace(best, policy=policy)):
                yield {"spending": function, "last_size": found[0], "mean_expected": found[1]}


def _smallest(problem: Problem, plan: Plan) -> tuple[int, float] | None:
    """The last size at which those rules have the power, and its cost."""
    outcome = cache(lambda size: problem.outcome(replace(plan, size=size)))
    low, high = round(plan.size / 2), round(2 * plan.size)
    size = smallest_n(lambda size: outcome(size)[1], problem.power, round(plan.size), low, high)
    return (size, outcome(size)[0]) if low < size < high else None


def _trade_off(problem: Problem, best: Plan, single: int) -> Iterator[ComparedDesign]:
    """The best design at each of some last sizes, each starting from its neighbour's."""
    sizes = [single * inflation for inflation in _TRADE_OFF]
    found = []
    for side in ([s for s in sizes[::-1] if s < best.size], [s for s in sizes if s >= best.size]):
        plan = best
        for size in side:
            start = _with_power(problem, replace(plan, size=size))
            if start and (
                better := _with_power(problem, problem.best(start, size, size, _NEARBY_ROUNDS))
            ):
                plan = better
                found.append((round(size), problem.outcome(plan)[0]))
    for size, cost in sorted(found):
        yield {"spending": None, "last_size": size, "mean_expected": cost}


def _with_power(problem: Problem, plan: Plan) -> Plan | None:
    return problem.with_power(plan, _power_on(problem.trials(plan)[0]))


def _power_on(sample: Sample) -> Callable[[Policy], float]:
    return lambda policy: power_of(policy, sample, calibrate(policy, sample))


def _costs_at(fractions: Array, given: Array, costs: Array) -> Array:
    """Before the first analysis that was simulated, the line through the first two runs on."""
    start = costs[0] - given[0] * (costs[1] - costs[0]) / (given[1] - given[0])
    return np.interp(fractions, np.append(0, given), np.append(max(start, 0), costs))


def _open_errors(spec: Spec) -> dict[RuleName, OpenErrors]:
    search, failure = spec.search, spec.failure
    assert search.power is not None
    found: dict[RuleName, OpenErrors] = {}
    if spec.success.is_open:
        found["success"] = OpenErrors(
            spec.success.overall_error or 0, True, search.first_alpha or 1
        )
    if failure and failure.is_open:
        total = failure.overall_error or 1 - search.power
        found["failure"] = OpenErrors(total, failure.at_last, search.first_beta or 1)
    return found
