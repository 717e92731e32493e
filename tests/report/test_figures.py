from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy import stats

import seqstan
from seqstan.report.figures.margins import fix_margins
from tests.report.runs import without_rules

pytestmark = pytest.mark.filterwarnings("ignore:Glyph .* missing from")


def line(panel, label):
    return next(line for line in panel.lines if line.get_label() == label)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plot"),
    [
        *(("designed", plot) for plot in ("curves", "thresholds", "counts", "boundaries")),
        *(("doses", plot) for plot in ("boundaries", "arms", "allocation")),
        ("one_arm", "example_trials"),
        ("survival", "priors"),
        ("own_model", "sample_size"),
        ("own_model", "example_trials"),
        ("swept", "curves"),
    ],
)
def test_the_reports_margins_clip_nothing_and_keep_panels_apart(request, name, plot):
    figure = getattr(request.getfixturevalue(name), f"plot_{plot}")()
    fix_margins(figure)
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [part.get_tightbbox(renderer) for part in (*figure.axes, *figure.legends)]
    for box in boxes:
        assert (box.min >= 0).all() and (box.max <= figure.bbox.max).all()
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_curves_are_the_results_table_with_the_anchors_marked(designed):
    panel = designed.plot_curves().axes[0]
    table = designed.curves.query("scenario == 'alternative' and analysis == 2")
    for source, drawn in (("extrapolated", line(panel, "Analysis 2")), ("anchor", None)):
        expected = table[table.source == source][["n", "success"]].to_numpy().tolist()
        candidates = [drawn] if drawn else [m for m in panel.lines if m.get_marker() == "o"]
        assert expected in [candidate.get_xydata().tolist() for candidate in candidates]


def test_boundaries_have_a_panel_for_each_probability(one_arm):
    posterior, predictive = one_arm.plot_boundaries().axes
    assert line(posterior, "success").get_xydata().tolist() == [[8, 0.95], [14, 0.97], [20, 0.955]]
    np.testing.assert_equal(line(predictive, "failure").get_ydata(), [0.13, np.nan, np.nan])


def test_the_sample_sizes_bars_have_its_mean(one_arm):
    panel = one_arm.plot_sample_size("null").axes[0]
    sizes, chances = np.array([(bar.get_center()[0], bar.get_height()) for bar in panel.patches]).T
    assert chances.sum() == pytest.approx(1)
    assert sizes @ chances == pytest.approx(one_arm["scenarios"]["null"]["expected_n"])


def test_priors_are_drawn_whole_and_to_scale(designed, survival):
    x, density = designed.plot_priors().axes[1].lines[0].get_data()
    assert density == pytest.approx(0.5 * stats.beta.pdf(x, 12, 28) + 0.5, abs=0.01)
    x, density = survival.plot_priors().axes[0].lines[0].get_data()
    assert np.trapezoid(density, np.log(x)) == pytest.approx(1, abs=0.01)


def test_a_sweeps_curve_is_in_order_and_leaves_out_the_failure(held):
    power = held.plot_curves("alternative").axes[0]
    high, _, low = (r and r["scenarios"]["alternative"]["success"][-1] for r in held.results)
    assert power.get_title() == "Power"
    assert power.lines[0].get_xydata().tolist() == [[0.4, low], [0.6, high]]


def test_a_sweep_can_be_drawn_against_text(swept, designed, unconfirmed):
    first, second = swept.plot_curves(against="title").axes[0].lines
    assert first.get_ydata().tolist() == [designed["n"]] * 2
    np.testing.assert_equal(second.get_ydata(), [unconfirmed["n"], np.nan])
    assert first.get_linestyle() == "None"


def test_a_figure_shows_itself_in_a_notebook(own_model):
    figure = own_model.plot_sample_size()
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_plot_that_is_not_there_says_why(survival, own_model, held):
    for plot, words in (
        (survival.plot_curves, "Use `design`"),
        (survival.plot_counts, "binary outcome"),
        (own_model.plot_priors, "Stan program"),
        (without_rules(survival).plot_boundaries, "is off"),
        (lambda: survival.plot_sample_size(["alternativ"]), "Did you mean 'alternative'"),
        (lambda: held.plot_curves(against="n"), "does not vary n"),
    ):
        with pytest.raises(seqstan.InputError, match=words):
            plot()
