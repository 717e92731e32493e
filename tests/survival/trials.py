"""Short ways to set up survival trials."""

from seqstan.trial.patients import Patients
from tests.models.bench import Bench, only_scenario

EXPONENTIAL = {"control_median": 12, "shape": 1, "hazard_ratio": 0.7}
RPACT_ACCRUAL = {"patients": 504, "duration": 24}


def weibull(accrual, sizes, count="events", more=None, **scenario):
    """With one scenario, `other`, and analyses at `sizes` when n is the first of them."""
    tables = {"accrual": accrual, "analyses": {"sizes": sizes, "count": count}}
    return Bench("weibull", only_scenario(**EXPONENTIAL | scenario) | tables | (more or {}))


def course_of(bench):
    return bench.model.course(bench.spec, bench.spec.analyses.sizes[0])


def looks_of(bench, trials):
    return bench.looks(bench.spec.analyses.sizes[0], trials, "other")


def real_patients(**columns):
    return Patients(("treatment", "control"), columns)


def assert_mean(values, expected):
    """Within four Monte Carlo errors."""
    assert abs(values.mean() - expected) <= 4 * values.std() / values.size**0.5 + 1e-9
