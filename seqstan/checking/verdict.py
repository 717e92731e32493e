"""From the experiments' outcomes to a verdict, in words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from seqstan.checking.experiments import Outcomes, problems, replicates
from seqstan.checking.ranks import Allowance, compare_with_normal
from seqstan.checking.replicates import Replicate, elements_of
from seqstan.checking.result import FALSE_ALARM_RATE, CheckResult, Completion, Experiment, Recovery
from seqstan.models.calls.user_code import place_of_method
from seqstan.scales import from_scale
from seqstan.simulation.job import Job

MOST_FAILED = 0.1
PRIOR = "Calibration from the prior"
INTERIM = "Calibration from interim posteriors"
# At a fixed truth a sound model still shows the pull of its prior.
_RECOVERY_ALLOWANCE = Allowance(bias=0.4, factor=1.2)
_LISTED = 3
_OFTEN = 0.25  # of 97% intervals, to miss the truth


@dataclass(frozen=True)
class AllOutcomes:
    """A string is why an experiment was skipped."""

    prior: Outcomes | str
    interim: Outcomes | str
    recovery: dict[str, Outcomes]
    recovery_size: int
    completion: Completion | None = None


def judge(job: Job, evidence: AllOutcomes) -> CheckResult:
    prior, interim = _tested(PRIOR, evidence.prior), _tested(INTERIM, evidence.interim)
    found, warnings, sound = [], [], {}
    for name, outcomes in evidence.recovery.items():
        if len(failed := problems(outcomes)) > MOST_FAILED * len(outcomes):
            share = f"{len(failed)} of {len(outcomes)} data sets"
            found.append(f"Stan cannot fit {share} from scenarios.{name}: {failed[0]}.")
        else:
            sound[name] = replicates(outcomes)
    # Calibration is exact, so where it ran, poor recovery is only a warning.
    exact = bool(prior.tests or interim.tests)
    only = "delta" if exact else None
    recoveries = [
        _tested(f"Recovery at scenarios.{name}", [*kept], _RECOVERY_ALLOWANCE, only)
        for name, kept in sound.items()
    ]
    completion, tests = (
        evidence.completion,
        sum(len(e.tests) for e in (prior, interim, *recoveries)),
    )
    level = FALSE_ALARM_RATE / max(tests + bool(completion), 1)
    at_prior, at_interim = _faults(prior, level), _faults(interim, level)
    at_scenarios = [fault for experiment in recoveries for fault in _faults(experiment, level)]

    rules = (job.spec.success, job.spec.failure)
    if completion and completion.p_value < level:
        found.append(
            f"{place_of_method(job.model, 'complete')}: it does not agree with simulate: "
            f"{completion.worst}. Draw each unseen visit given all of the patient's seen ones."
        )
        at_interim = []  # they only echo it
    elif at_interim and prior.tests and not at_prior and completion:
        at_interim.append(
            "Whole trials agree, but continued ones do not. Does the Stan program use each "
            "patient's seen visits and no others? Does simulate draw something that all share?"
        )
    elif at_interim and prior.tests and not at_prior:
        advice = (
            "Whole trials agree, but continued ones do not. Does simulate draw something that "
            "all of a trial's patients share? Draw it in the parameters method instead."
        )
        at_interim.append(advice)
        if not any(rule and rule.on == "predictive" for rule in rules):
            warnings.append(f"Do not rely on this model's predictive probabilities. {advice}")
            at_interim = []
    found += at_prior + at_interim + ([] if exact else at_scenarios)
    for comparison in range(len(job.model._delta_entries) if sound else 0):
        fault = _unmoved([*sound.values()], comparison) or _reversed([*sound.values()], comparison)
        found += [fault] if fault and fault not in found else []
    if found and (at_prior or at_interim or at_scenarios):
        found.append(
            f"Compare simulate, stan_data and delta with {job.program.name}: the order of the "
            "arms, an sd against a variance, a rate against a scale, and the priors."
        )
    elif at_scenarios:
        causes = "An informative prior can do that. So can a delta that Stan defines otherwise."
        warnings += [f"{fault} {causes}" for fault in at_scenarios]
    return CheckResult(
        (prior, interim, *([] if exact else recoveries)),
        tuple(r for name, kept in sound.items() for r in _recoveries(job, evidence, name, kept)),
        tuple(found),
        tuple(warnings),
        job.engine,
        job.n,
        completion=completion,
    )


def _tested(
    name: str,
    outcomes: Outcomes | str,
    allowance: Allowance = Allowance(),  # noqa: B008 - it is frozen
    only: str | None = None,
) -> Experiment:
    if isinstance(outcomes, str):
        return Experiment(name, skipped=outcomes)
    scores = [replicate.scores for replicate in replicates(outcomes)]
    wanted = elements_of(only, scores[0]) if only else scores[0]
    shared = [key for key in wanted if all(key in s for s in scores)]
    tests = [compare_with_normal(k, np.array([s[k] for s in scores]), allowance) for k in shared]
    return Experiment(name, len(scores), tuple(tests))


def _faults(experiment: Experiment, level: float) -> list[str]:
    failed = sorted((t for t in experiment.tests if t.p_value < level), key=lambda t: t.p_value)
    return [
        f"{experiment.name}: the posterior of {test.quantity} {test.fault} "
        f"(bias {test.bias:+.2f}, spread {test.spread:.2f})."
        for test in failed[:_LISTED]
    ]


def _unmoved(scenarios: list[list[Replicate]], comparison: int) -> str | None:
    """Finds a program that returns its prior, and so is perfectly calibrated.

    Each posterior is placed by its mean rank among them all, which heavy tails cannot upset.
    """
    fits = [replicate for each in scenarios for replicate in each]
    quantiles = np.array([fit.quantiles[:, comparison] for fit in fits])
    pooled = np.sort(quantiles, axis=None)
    ranks = np.searchsorted(pooled, quantiles) + np.searchsorted(pooled, quantiles, side="right")
    noise = ranks.var(axis=1) / [fit.ess for fit in fits]
    if ranks.mean(axis=1).var() < 4 * noise.mean():
        return "The posterior of delta is the same whatever the data. Is the likelihood missing?"
    return None


def _reversed(scenarios: list[list[Replicate]], comparison: int) -> str | None:
    """Finds estimates that move against the truth from one scenario to the other.

    Where the data say little, a sound model's may do so too, but its intervals then hold the truth.
    """
    first, last = (
        np.array([(r.truth, r.estimate, *r.quantiles[[0, -1]]) for r in each])[..., comparison].T
        for each in (scenarios[0], scenarios[-1])
    )
    true_change, change = np.median(last[0]) - np.median(first[0]), last[1].mean() - first[1].mean()
    error = np.sqrt(sum(each[1].var() / len(each[1]) for each in (first, last)))
    missed = max(np.mean((truth < low) | (truth > high)) for truth, _, low, high in (first, last))
    if min(abs(true_change), -change * np.sign(true_change)) > 5 * error and missed > _OFTEN:
        return "The estimate falls as the true delta rises. Are the arms swapped, or delta's sign?"
    return None


def _recoveries(
    job: Job, evidence: AllOutcomes, name: str, kept: list[Replicate]
) -> Iterator[Recovery]:
    medians = np.median([(replicate.truth, replicate.estimate) for replicate in kept], axis=0)
    truths, estimates = from_scale(job.model.delta_scale, medians).tolist()
    arms = job.model._delta_entries if job.model._delta_entries[1:] else [None]
    labels = elements_of("delta", kept[0].scores)
    for arm, label, truth, estimate in zip(arms, labels, truths, estimates, strict=True):
        covered = np.mean([abs(replicate.scores[label]) < ndtri(0.95) for replicate in kept])
        yield Recovery(name, evidence.recovery_size, truth, estimate, float(covered), arm)
