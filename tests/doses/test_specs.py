"""Specs of doses and baskets that make no sense are refused, by the key that is at fault."""

import pytest

from seqstan.errors import InputError
from seqstan.simulation.study import prepare_study
from tests.binomial_designs import EXAMPLES
from tests.doses.plain import EMAX, EXNEX, SMOOTH


@pytest.mark.parametrize(
    ("spec", "overrides", "message"),
    [
        (EMAX, {"model.doses": [10, 30, 0]}, r"model\.doses.*give 5"),
        (EMAX, {"model.doses": [0, 10, 30, 100, 300]}, "control's dose"),
        (EMAX, {"model.doses": [10, 10, 30, 100, 0]}, "a dose of its own"),
        (EMAX, {"model.relevant": 15}, r"model\.relevant.*between 0 and 1"),
        (EMAX, {"model.relevant": -0.1}, r"model\.relevant"),
        (EMAX, {"model.sd": 1}, "a binary outcome has none"),
        (EMAX, {"priors.control": "beta(2, 8)"}, "the same parameter"),
        (SMOOTH, {"model.delta": "ratio"}, "a difference in means"),
        (SMOOTH, {"priors.ed50": "lognormal(1, 1)"}, "no such prior"),
        (EXNEX, {"model.weights": [0.5, 0.3, 0.3]}, "add up to 1"),
        (EXNEX, {"model.borrowing": "hierarchical", "model.weights": [0.5, 0.5]}, "those of EXNEX"),
        (EXNEX, {"model.arms": ["b1", "b3", "b4", "control"]}, "there is no control"),
        (EXNEX, {"model.arms": ["b1", "b3", "b4", "alone"]}, "the name of a prior"),
        (EXNEX, {"scenarios.null.b1": 10}, "between 0 and 1"),
    ],
)
def test_a_senseless_key_is_named(spec, overrides, message):
    with pytest.raises(InputError, match=message):
        prepare_study(spec, overrides)


def test_a_late_dose_is_not_told_to_take_controls_that_a_curve_refuses():
    late = {"analyses": {"sizes": [60, 120], "allocation": ["1:1:0:1", "1:1:1:1"]}}
    (warning,) = prepare_study(EXAMPLES / "dose_response.toml", late).spec.warnings
    assert warning.endswith('Set analyses.controls = "all" to keep this.')
    (warning,) = prepare_study(EXAMPLES / "several_arms.toml", late).spec.warnings
    assert warning.endswith('Set analyses.controls = "concurrent", or "all" to keep this.')
