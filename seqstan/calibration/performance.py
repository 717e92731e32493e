"""A design's operating characteristics with standard errors, and whether they meet its targets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.policy import Policy, RuleName, ScenarioRun, Thresholds
from seqstan.calibration.status import Status, any_of

_MISS = 3  # standard errors
TOTAL = "total"


@dataclass(frozen=True)
class Figures:
    """The mean of each outcome over one run's trials, with its standard error.

    The outcomes in `shares` are yes or no. Once Stan has fitted some `checked` trials, the means
    include its `corrections`, and the errors what those have `added`.
    """

    means: dict[str, Array]
    errors: dict[str, Array]
    shares: frozenset[str] = frozenset()
    corrections: dict[str, Array] = field(default_factory=dict)
    added: dict[str, Array] = field(default_factory=dict)
    checked: int = 0

    @classmethod
    def of(cls, outcomes: Mapping[str, Array]) -> "Figures":
        """From each trial's outcomes, along a last axis."""
        means, errors = {}, {}
        for name, values in outcomes.items():
            trials = values.shape[-1]
            if values.dtype == bool:
                counts = [np.count_nonzero(each) for each in values.reshape(-1, trials)]
                means[name] = np.reshape(counts, values.shape[:-1]) / trials
                errors[name] = binomial_error(means[name], trials)
            else:
                means[name] = values.mean(axis=-1, dtype=float)
                errors[name] = values.std(axis=-1, dtype=float) / trials**0.5
        return cls(means, errors, frozenset(k for k, v in outcomes.items() if v.dtype == bool))

    def overall(self, outcome: str) -> tuple[float, float]:
        """An outcome's mean by the end of the trial, and its standard error."""
        mean, error = (self.highest(outcome, each)[-1] for each in (self.means, self.errors))
        return float(mean), float(error)

    def highest(self, outcome: str, values: Mapping[str, Array]) -> Array:
        """Those values of an outcome by analysis. Of several rates, it is the highest one's."""
        means = np.atleast_2d(self.means[outcome])
        return np.broadcast_to(values.get(outcome, 0.0), means.shape)[means[:, -1].argmax()]


Performance = dict[ScenarioRun, Figures]


def binomial_error(probability: Array, trials: int) -> Array:
    """A share's standard error. It is never 0, as what no trial did may yet happen that seldom."""
    return np.sqrt((probability * (1 - probability)).clip(1 / trials) / trials)


def at_analysis(values: Array, analysis: Array) -> Array:
    """From shape (analyses, trials or 1) to each trial's value at its own analysis."""
    if values.shape[1] == 1:
        return values[:, 0].take(analysis)
    return values[analysis, np.arange(len(analysis))]


def sizes_at_end(
    status: Status, measures: Mapping[str, Array], arms: Sequence[str]
) -> dict[str, Array]:
    """Each trial's patients, by arm and in all, and where they apply its time, events and clusters.

    `measures` are by stage. An arm keeps the patients that it had enrolled when it left. A trial
    that closes its enrolment goes on until they are followed up.
    """
    policy, ended = status.policy, status.last_stage
    stops = dict(zip(policy.comparisons, status.stage_of(status.decided_at), strict=True))
    stops = stops if policy.compares == "arms" else {}
    found = {arm: at_analysis(measures[arm], stops.get(arm, ended)) for arm in arms}
    found = {TOTAL: np.sum(list(found.values()), axis=0), **found}
    if policy.compares == "subgroups":
        found |= {name: at_analysis(measures[name], ended) for name in policy.comparisons}
    for name in (name for name in ("time", "events", "clusters") if name in measures):
        found[name] = at_analysis(measures[name], ended)
        if status.closed.any() and f"follow_up_{name}" in measures:
            later = at_analysis(measures[f"follow_up_{name}"], status.ended)
            found[name] = np.where(status.closed, later, found[name])
    return found


def outcomes_with_sizes(
    status: Status, measures: Mapping[str, Array], arms: Sequence[str], effective: Array
) -> dict[str, Array]:
    """Everything that is averaged over trials. The names of sizes begin with "expected ".

    `effective` is each trial's own truth, whatever the role of its scenario.
    """
    sizes = sizes_at_end(status, measures, arms)
    found = status.outcomes() | {f"expected {name}": values for name, values in sizes.items()}
    found |= {"true_success": any_of(status.succeeded & effective), "stages": status.last_stage + 1}
    if status.policy.lineup:
        first, last = status.opened, status.stage_of(status.decided_at)
        found |= {"first stage": first + 1, "last stage": last + 1}
        if "time" in measures:
            times = np.pad(measures["time"], [(1, 0), (0, 0)])
            for name, stages in (("opening time", first), ("closing time", last + 1)):
                found[name] = np.array([at_analysis(times, own) for own in stages])
    return found


def without_certain_errors(figures: Figures, policy: Policy, thresholds: Thresholds) -> Figures:
    """Until a rule has been on, its probabilities are known without any trials."""

    def has_been_on(name: RuleName) -> Array:
        on = [policy.applies(thresholds, name, t) for t in range(policy.last + 1)]
        return np.logical_or.accumulate(on)

    fails = has_been_on("failure")
    succeeds = has_been_on("success") | (policy.picks_best & fails)
    ends = np.append(fails[:-1], fails[-1] if policy.can_be_inconclusive else succeeds[-1])
    possible = dict.fromkeys(("success", "arm_success", "familywise_error", "each_error"), succeeds)
    possible |= {"failure": ends, "arm_failure": ends, "power_lost": fails, "dropped": fails}
    possible |= {"inconclusive": np.array(policy.can_be_inconclusive)}
    errors = {name: error * possible.get(name, 1) for name, error in figures.errors.items()}
    return replace(figures, errors=errors)


def alpha_run(policy: Policy, scenario: str) -> ScenarioRun:
    """The run whose false successes are that scenario's type I error."""
    return ScenarioRun(scenario, obeys=policy.binding or policy.failure is None)


def misses(found: Performance, policy: Policy, power: float | None) -> Iterator[str]:
    """Describe each target that is missed by more than its error explains."""
    for name in policy.open_rules:
        targets, outcome = policy.rules[name].targets, policy.error_outcome(name)
        for run in policy.spending_runs(name):
            label = _label(policy, name, run)
            own = found[run]
            means, errors = (
                own.highest(outcome, v)[: len(targets)] for v in (own.means, own.errors)
            )
            for t in np.flatnonzero(means - targets > _MISS * errors):
                yield f"{label} by analysis {t + 1} is {means[t]:.4f}, against {targets[t]:.4g}"
    for scenario in policy.power_under if power else ():
        mean, error = found[ScenarioRun(scenario)].overall("power")
        if power and power - mean > _MISS * error:
            yield f"under {scenario} the power is {mean:.4f}, against {power:.4g}"


def _label(policy: Policy, name: RuleName, run: ScenarioRun) -> str:
    if name == "failure":
        what = "failure" if policy.single else "the error of the failure rule"
    elif policy.single:
        what = "the type I error"
    else:
        what = "a comparison's type I error" if policy.alike else "the familywise error"
        what += "" if run.obeys else ", with the failure rule ignored,"
    return f"under {run.scenario} {what}"
