"""Data that sit badly with the design draw a warning, and the design's own trials do not."""

import numpy as np
import pytest

from seqstan import InputError
from seqstan.interim.surprises import surprises
from seqstan.simulation.job import Job
from seqstan.simulation.study import prepare_study
from seqstan.trial.patients import Patients
from tests.binomial_designs import EXAMPLES


def job_of(example, n):
    study = prepare_study(EXAMPLES / f"{example}.toml")
    return Job(study.spec, study.model, study.program, study.engine, n)


@pytest.mark.parametrize(("responses", "warned"), [(38, 1), (100, 0), (118, 0), (130, 0), (154, 1)])
def test_a_count_of_responses(responses, warned):
    job = job_of("mpox_d1", 156)
    known = Patients(job.model.arms, {"arm": 0, "outcome": np.arange(156) < responses})
    found = surprises(job, known, 1)
    assert [f"{responses} of 156 patients were counted as a yes" in w for w in found] == [
        1
    ] * warned


def test_times_to_an_event():
    job, rng = job_of("weibull", 100), np.random.default_rng(0)
    lives, seen = 12 / np.log(2) ** (1 / 1.2) * rng.weibull(1.2, 150), rng.uniform(0, 8, 150)
    time, event = np.minimum(lives, seen), lives < seen

    def warnings(time, event):
        return surprises(job, Patients(job.model.arms, {"time": time, "event": event}), 1)

    assert warnings(time, event) == []
    assert "--censored HEADER" in warnings(time, ~event)[0]
    assert "--days-to UNIT" in warnings(30 * time, event)[0]
    with pytest.raises(InputError, match=r"look like dates.*--start-date"):
        warnings(23_400 + 30 * time, event)
