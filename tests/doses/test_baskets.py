"""A small basket trial against every one of its outcomes, and what its report says."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import seqstan
from seqstan.models.shared.mixed_scenarios import mixed_scenarios
from seqstan.simulation.features import from_tallies
from seqstan.simulation.repeats import arm_keys
from seqstan.simulation.study import prepare_study
from tests.doses import plain
from tests.doses.plain import QUIET
from tests.report.pages import Page

NAMES, SIZES = ["lung", "colon", "ovary"], [8, 8, 4]
SMALL = {
    "model": {"name": "basket", "arms": NAMES},
    "priors": {"between": "normal(0, 0.5)"},
    "hypothesis": {"lower": 0.15},
    "analyses": {"sizes": [20], "allocation": "2:2:1"},
    "scenarios": {"null": dict.fromkeys(NAMES, 0.15), "alternative": dict.fromkeys(NAMES, 0.5)},
    "success": {"thresholds": 0.9, "stops": "arm"},
    "simulation": {"trials": 10_000, "training": 0.1},
}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("basket") / "run"
    seqstan.evaluate(SMALL, out=folder, **QUIET)
    return seqstan.load(folder)


@pytest.mark.slow
def test_the_error_in_each_mix_and_a_report_that_randomizes_nobody(small, tmp_path):
    outcomes = np.array(list(product(*(range(size + 1) for size in SIZES))))
    prior = plain.Borrowing(((1.0, (-1.3863, 2.5), 0.5),))
    goes = plain.basket_posterior(outcomes, SIZES, 0.15, prior, sds=16)[0] >= 0.9
    points, errors = small["mixed"]["scenarios"], []
    for point in points:
        rates = np.array([0.5 if name in point["effective"] else 0.15 for name in NAMES])
        chances = stats.binom.pmf(outcomes, SIZES, rates).prod(axis=1)
        errors.append(chances @ goes[:, rates == 0.15].any(axis=1))
        limit = 4 * point["familywise_error_se"]
        assert point["familywise_error"] == pytest.approx(errors[-1], abs=limit)
    mixes = [(), ("lung",), ("ovary",), ("lung", "colon"), ("lung", "ovary")]
    assert sorted(tuple(point["effective"]) for point in points) == sorted(mixes)
    assert small["mixed"]["worst"] == points[np.argmax(errors)]

    text = Page(seqstan.report(small, out=tmp_path / "run.html").read_text("utf-8")).text
    assert "randomi" not in (text + str(small)).lower() and "belongs to one basket" in text
    assert "familywise error is highest with" in str(small)
    assert seqstan.report(small, out=tmp_path / "run.docx").stat().st_size


def test_many_baskets_that_differ_respond_from_the_largest_and_from_the_smallest():
    names = list("abcde")
    scenarios = {"null": dict.fromkeys(names, 0.15), "alternative": dict.fromkeys(names, 0.4)}
    changes = {"model.arms": names, "scenarios": scenarios, "analyses.allocation": "1:2:3:4:5"}
    study = prepare_study(SMALL, changes)
    found = mixed_scenarios(study.model, study.spec, [dict(zip(names, range(1, 6), strict=True))])
    assert not found.complete
    assert {"".join(own) for own in found.scenarios} == {
        *("a", "ab", "abc", "abcd"),
        *("e", "de", "cde", "bcde"),
    }


def test_only_baskets_with_one_prior_may_swap_their_data():
    study = prepare_study(SMALL, {"model.borrowing": "exnex", "priors": {"ovary": "normal(0, 1)"}})
    tallies = np.array([[1, 2, 3, 8, 8, 8], [2, 1, 3, 8, 8, 8], [3, 2, 1, 8, 8, 8]])
    keys = arm_keys(from_tallies(study, tallies), study.model._kinds_of_arm)
    assert keys[0, 0] == keys[1, 1] != keys[2, 2]
    assert keys[0].sum() == keys[1].sum() != keys[2].sum()
