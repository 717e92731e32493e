"""Appendix E of Hagar, Golchi and Klein (arXiv 2504.00856), through the whole product."""

import pytest

import seqstan
from tests.models.bench import example_of

pytestmark = pytest.mark.slow
# At n = 32 with the starting thresholds, by quadrature and 200,000 trials: good to about 0.003.
# The null's first failure had 30,000 futures at each point of its boundary, and 300,000 trials.
SUCCESS = {
    "alternative": [0.0780, 0.2753, 0.4751, 0.8205],
    "null": [0.0049, 0.0168, 0.0312, 0.1087],
}
FAILURE = {"alternative": [0.0299, 0.0741, 0.1273], "null": [0.3615, 0.6254, 0.7998]}


def test_the_starting_thresholds_give_the_stopping_probabilities_of_quadrature():
    result = seqstan.evaluate(example_of("beta_quantile"), {"success.alpha": None}, n=32, jobs=1)
    for name, found in result.to_dict()["scenarios"].items():
        assert found["success"] == pytest.approx(SUCCESS[name], abs=0.01)
        assert found["failure"][:3] == pytest.approx(FAILURE[name], abs=0.01)


def test_the_search_comes_near_the_papers_32():
    result = seqstan.design(example_of("beta_quantile"), jobs=1).to_dict()
    null = result["scenarios"]["null"]
    assert 29 <= result["n"] <= 34
    assert null["success"][-1] == pytest.approx(0.1, abs=4 * null["success_se"][-1])
