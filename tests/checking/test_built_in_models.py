"""The quick form of scripts/calibrate_models.py."""

import pytest

from scripts.calibrate_models import calibrate
from seqstan.models.registry import BUILT_IN


@pytest.mark.slow
@pytest.mark.parametrize("model", BUILT_IN)
def test_a_built_in_model_is_calibrated(model):
    result = calibrate(model, replicates=50, n=40)
    assert result.passed, str(result)
    assert [experiment.replicates >= 45 for experiment in result.experiments] == [True, True]
    said = any("visit_every rounds" in warning for warning in result.warnings)
    assert said == (model == "piecewise_exponential")
