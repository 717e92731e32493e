"""A user's model of visits, and outcomes that are arrays."""

import shutil

import numpy as np
import pandas as pd
import pytest

import seqstan
from seqstan.checking.completion import check_completion
from seqstan.interim.patients import take_in
from seqstan.simulation.job import Job
from seqstan.simulation.study import prepare_study
from tests.binomial_designs import EXAMPLES
from tests.follow_up.designs import VISITS
from tests.interim.trials import design_of, fixed

COMPLETE = 'self.draw(parameters, patients, patients["outcome[1]"], rng)'


def edited(folder, old="", new="", suffix="py"):
    shutil.copytree(EXAMPLES / "early_reading", folder / "model")
    file = folder / "model" / f"early_reading.{suffix}"
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")
    return file.with_suffix(".toml")


def job_of(spec, n=40):
    study = prepare_study(spec)
    return Job(study.spec, study.model, study.program, study.engine, n)


def completion(spec):
    return check_completion(job_of(spec), ["alternative"], np.random.default_rng(1))


def test_sound_completions_pass(tmp_path):
    assert completion(edited(tmp_path)).p_value > 0.001
    assert completion(VISITS).p_value > 0.001


def test_a_completion_that_ignores_the_seen_visit_is_found(tmp_path):
    found = completion(edited(tmp_path, COMPLETE, "self.simulate(parameters, patients, rng)"))
    assert found.p_value < 1e-12
    assert found.worst.endswith("correlation of outcome[2] with outcome[1] is too low")


@pytest.mark.slow
def test_check_finds_a_program_that_reads_unseen_visits(tmp_path):
    spec = edited(tmp_path, "binomial(yes[1] + yes[2],", "binomial(sum(yes),", "stan")
    result = seqstan.check(spec, n=60, replicates=50, jobs=1, progress=False)
    assert "after_yes" in result.problems[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def complete(", "def completed(", "no complete method. Rename completed"),
        ("axis=-1)}", 'axis=-1), "final": final}', r'final with shape.*baseline = \("final",\)'),
        ('{"patients": self.counts(patients)}', '{"y": patients["outcome"]}', "nan_to_num"),
        (COMPLETE, '{"outcome": patients["outcome"]}', "complete: returned NaN in outcome"),
    ],
)
def test_what_could_leak_or_mislead_is_refused(tmp_path, old, new, message):
    with pytest.raises(seqstan.InputError, match=message):
        prepare_study(edited(tmp_path, old, new))


def test_visits_after_a_gap_reach_only_a_model_that_takes_them(tmp_path):
    outcome = np.tile([[1, 1], [0, 0], [np.nan, 1], [0, np.nan], [0, 0]], (10, 1))
    columns, nobody = {"arm": np.arange(50) % 2, "outcome": outcome}, np.zeros(50, bool)
    taken = take_in(job_of(edited(tmp_path / "a")), columns, nobody)
    np.testing.assert_array_equal(taken.observed["outcome"], outcome)
    spec = edited(tmp_path / "b", "vectorised = missed_visits", "vectorised")
    left = take_in(job_of(spec), columns, nobody)
    assert np.isnan(left.observed["outcome"][2::5]).all()
    assert left.observed["at_risk"].sum() == 10
    assert "10 patient(s) missed a visit" in left.warnings[0]


PAIR = """
data { int N; array[N] vector[2] y; }
parameters { real delta; }
model { for (i in 1:N) y[i] ~ normal(delta, 1); }
"""


class Pair(seqstan.Model):
    arm_counts = (1,)

    def simulate(self, parameters, patients, rng):
        return {"y": rng.normal(parameters["delta"], 1, (patients.size, 2))}

    def stan_data(self, patients):
        return {"N": patients.size, "y": patients["y"]}


def test_any_models_outcome_may_be_an_array(tmp_path, light):
    model = Pair()
    model.stan_file = tmp_path / "pair.stan"
    model.stan_file.write_text(PAIR, encoding="utf-8")
    spec = VISITS | {"model": {"object": model}, "analyses": {"sizes": [8]}}
    design = design_of(spec | {"scenarios": {"null": {"delta": 0}}}, fixed([0.9]))
    data = pd.DataFrame({"y[1]": np.linspace(-1, 1, 8), "y[2]": np.linspace(0, 1, 8) ** 2})
    found = seqstan.analyze(design, data, model=model, jobs=1, progress=False)
    assert found["delta"]["median"] == pytest.approx(data.to_numpy().mean(), abs=0.002)
