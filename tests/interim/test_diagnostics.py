"""Every parameter of the real fit is diagnosed, and not only delta."""

import numpy as np

from seqstan.engines.program import Program
from seqstan.interim.diagnostics import parameter_diagnostics, poorly_sampled


def test_one_stuck_element_of_a_nuisance_parameter_is_named(tmp_path):
    (tmp_path / "model.stan").write_text("parameters { real mu; vector[3] site; } model { }")
    rng = np.random.default_rng(1)
    variables = {name: rng.normal(size=(4, 1000)) for name in ("mu", "delta", "predicted")}
    variables["site"] = rng.normal(size=(4, 1000, 3)) * [0, 1, 1]
    variables["site"][0, :, 2] += 2
    found = parameter_diagnostics(Program.read(tmp_path / "model.stan"), variables)
    assert list(found) == ["mu", "delta", "site"] and found["site"]["rhat"] > 1.2
    (warning,) = poorly_sampled(found)
    assert "poorly for site (R-hat" in warning and "mu" not in warning
