"""A real trial whose design stops enrolment: whether it is at an interim, or has followed up."""

from collections.abc import Iterator

import numpy as np

from seqstan.errors import InputError
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.job import Job
from seqstan.trial.course import Look, SteeredCourse

_TRIALS = 20


def planned_looks(job: Job, trials: int = _TRIALS) -> list[Look]:
    """A few trials of the first scenario, which show what the design expects of each analysis."""
    rng = np.random.default_rng(0)
    parameters = draw_parameters(job.model, next(iter(job.spec.scenarios.values())), trials, rng)
    return job.course.run(parameters, trials, rng)


def planned_places(job: Job) -> list[dict[str, float]]:
    """Each analysis' planned `total` and number by arm, of patients or else of clusters."""
    if job.spec.clusters and isinstance(job.course, SteeredCourse):
        return job.course.allocation.planned_sizes()
    return job.course.planned_sizes()


def planned_enrolment(job: Job, in_places: bool = False) -> list[dict[str, float]]:
    """The mean patients enrolled under the first scenario, by analysis and arm.

    `in_places`, a cluster trial's are clusters.
    """
    looks = planned_looks(job)
    size = np.mean(job.spec.clusters.sizes) if job.spec.clusters and in_places else 1
    return [
        {arm: float(look.measures[arm].mean() / size) for arm in job.model.arms} for look in looks
    ]


def require_analysis(size: int, planned: tuple[int, ...], count: str) -> None:
    """Refuse data with nobody in follow-up, which could be an interim or a finished trial."""
    if size < planned[-1]:
        raise InputError(
            f"The data have {size} {count} and nobody still in follow-up, under a design that "
            f"stops enrolment. If enrolment has stopped and this is the final analysis, give "
            f"--analysis {len(planned)}. If it is an interim, add a row with a blank outcome for "
            "each pending patient, as the rule predicts theirs, or name it with --analysis."
        )


def doubts(job: Job, number: int, enrolled: int, following: int, tolerance: float) -> Iterator[str]:
    """Warn of enrolment unlike the plan's. `following` of the `enrolled` are in follow-up."""
    totals = [sum(by_arm.values()) for by_arm in planned_enrolment(job)]
    gap = min(abs(enrolled / total - 1) for total in totals)
    if number < len(totals):
        if not following or abs(enrolled / totals[number - 1] - 1) > tolerance:
            yield (
                f"The design expects about {totals[number - 1]:.0f} patients to have enrolled by "
                f"analysis {number}, and the data have {enrolled}, of whom {following} are still "
                "in follow-up. The rule on enrolment predicts for these alone, so check that every "
                "enrolled patient has a row."
            )
    # With events or clusters, enrolment varies by itself.
    elif job.spec.analyses.count in ("patients", "enrolled") and gap > tolerance:
        listed = ", ".join(dict.fromkeys(f"{total:.0f}" for total in totals))
        yield (
            f"The design ends enrolment at about {listed} patients, and the data have "
            f"{enrolled}. Its error rates were found at the planned sizes, and may not hold."
        )
