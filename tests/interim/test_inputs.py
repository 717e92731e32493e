"""Which analysis the data are, what is refused, and what the result holds."""

import io
import json

import numpy as np
import pytest

from seqstan import InputError
from seqstan.store.draws import read_draws
from tests.interim.trials import D1, analyze, counts, design_of, fixed, one_arm

pytestmark = pytest.mark.usefixtures("light")
DATA = counts(treatment=(16, 23))


@pytest.fixture(scope="module")
def design():
    return one_arm([20, 32, 40], fixed([0.999, 0.999, 0.9], [0.01, 0.01]))


@pytest.mark.parametrize(
    ("patients", "asked", "analysis", "warning"),
    [
        (21, None, 1, None),
        (31, None, 2, None),
        (42, None, 3, None),
        (39, None, 3, "only if the trial ends here"),
        (31, 1, 1, "nearer to analysis 2"),
    ],
)
def test_the_analysis_follows_from_the_size(design, patients, asked, analysis, warning):
    found = analyze(design, counts(treatment=(patients // 2, patients)), analysis=asked)
    assert (found.analysis, found.n) == (analysis, patients)
    assert [warning in text for text in found.warnings] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (counts(treatment=(16, 26)), {}, "--analysis 1 or --analysis 2"),
        (counts(treatment=(16, 40)), {"analysis": 2}, "the trial ends at 40"),
        (counts(treatment=(0, 0, 20)), {}, "None of the 20 patients has an outcome"),
        (DATA, {"analysis": 0}, "from 1 to 3"),
        (DATA, {"analysis": 1.5}, "from 1 to 3"),
        (DATA, {"overrides": {"priors.treatment": "beta(9, 1)"}}, "the design is fixed"),
        (DATA, {"model": "mine.py"}, "built-in binomial"),
        (DATA, {"columns": "outcome=RESP"}, "give a dict"),
        ([1, 0, 1], {}, "a path or a pandas DataFrame"),
    ],
)
def test_refusals(design, data, arguments, message):
    with pytest.raises(InputError, match=message):
        analyze(design, data, **arguments)


def test_a_missing_arm_is_refused_and_swapped_arms_are_noticed():
    design = design_of("mpox_d1", D1, 156)
    with pytest.raises(InputError, match="None of the 156 patients is in the control arm"):
        analyze(design, counts(treatment=(118, 156)))
    swapped = analyze(design, counts(treatment=(38, 52), control=(80, 104)))
    assert any("not swapped" in text for text in swapped.warnings)


def test_pending_patients_beyond_the_end_are_named(design):
    early, last = (analyze(design, counts(treatment=(12, size, 25))) for size in (20, 40))
    assert "45 patients, and the design plans 40" in early.warnings[0]
    assert "leaves out 25 pending" in last.warnings[0]


def test_only_the_seed_changes_the_result(design):
    first = analyze(design, DATA).to_dict()
    again = analyze(design, DATA[::-1], jobs=2).to_dict()
    assert again.pop("data")["sha256"] != first.pop("data")["sha256"]
    assert again == first
    other = analyze(design, DATA, {"simulation.seed": 2})
    assert other.diagnostics != first["diagnostics"]
    assert other.posterior_probability == pytest.approx(first["posterior_probability"], abs=1e-4)


def test_a_changed_built_in_program_draws_a_warning():
    design = one_arm([23], fixed([0.9]))
    design.manifest.identity["the Stan program"] = "an earlier one"
    assert "Stan program for this model differs" in analyze(design, DATA).warnings[0]


def test_the_draws_the_table_the_plot_and_the_record(tmp_path):
    design = one_arm([23, 40], fixed([0.999, 0.9], [0.05]) | {"title": "<b>$x$"})
    found = analyze(design, DATA, out=tmp_path)
    delta = found.draws.posterior["delta"]
    assert delta.dims == ("chain", "draw")
    assert np.mean(delta.values > 0.6) == pytest.approx(found.posterior_probability, abs=0.025)
    assert found.decision_table["threshold"].tolist() == [0.999, 0.05]
    assert "&lt;b&gt;$x$" in found._repr_html_()
    figure = found.plot_posterior()
    figure.savefig(io.BytesIO())
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    # The plot leaves out a thousandth of the draws at each end.
    assert heights @ np.diff(edges) == pytest.approx(np.mean(delta.values > 0.6) - 0.001, abs=5e-4)

    assert json.loads((tmp_path / "analysis-1.json").read_text()) == found.to_dict()
    np.testing.assert_equal(
        read_draws(tmp_path / "analysis-1.nc")["posterior"]["delta"], delta.values
    )
    with pytest.raises(InputError, match="already records"):
        analyze(design, DATA, out=tmp_path)
