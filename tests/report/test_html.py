import json
import re
import tomllib

import matplotlib as mpl
import pytest
from typer.testing import CliRunner

import seqstan
from seqstan.cli.app import app
from seqstan.report import formats
from seqstan.results.sweep import Combination
from tests.report.pages import RUNS, SWEEPS, Page, is_rounded
from tests.report.runs import MARKUP, ODD_NAMES, without_rules

ALWAYS = {
    "Boundaries by analysis",
    "Distribution of the sample size",
    "Simulated trials against the boundaries",
}
PRIORS, COUNTS = {"Analysis priors"}, {"Boundaries as counts of responses"}
CURVES = {"Stopping probabilities against n", "Thresholds against n"}
EXAMPLES = {"Simulated trials against the boundaries"}
ARMS = {"Each arm's outcome and size", "Allocation over time"}
DRIFT = {"Error rates against the true control value"}


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("designed", ALWAYS | PRIORS | COUNTS | CURVES | DRIFT),
        ("unconfirmed", ALWAYS | PRIORS | CURVES),
        ("one_arm", ALWAYS | PRIORS | COUNTS),
        ("survival", ALWAYS | PRIORS),
        ("own_model", ALWAYS),
        ("doses", ALWAYS - EXAMPLES | PRIORS | DRIFT | ARMS | {"The error against a trend"}),
        ("held", {"Sweep curves"}),
        ("swept", {"Sweep curves"}),
    ],
)
def test_a_page_holds_its_figures_and_points_nowhere_else(html_of, name, figures):
    page = Page(html_of(name))
    assert set(page.figures) == figures
    assert all(address.startswith("data:") for address in page.values("src"))
    assert set(page.values("href")) <= {"data:,", *(f"#{place}" for place in page.values("id"))}
    assert not re.search(r"\b(None|nan|inf|Undefined)\b", page.text.partition("Stan program //")[0])
    assert "no claim of compliance" in page.text


@pytest.mark.parametrize("name", RUNS)
def test_a_report_holds_what_reproduces_it(html_of, request, name):
    result, page = request.getfixturevalue(name), Page(html_of(name))
    for text in (result.stan_code, result.command, result.spec_toml):
        assert text in page.source_text
    assert tomllib.loads(result.spec_toml) == result.manifest.step.spec
    assert ["seed", "1"] in page.rows
    assert ["numpy", result.versions["numpy"]] in page.rows


def test_the_protocol_has_the_design_in_words_and_then_its_table(html_of):
    page = Page(html_of("one_arm"))
    text = page.text[page.text.rindex("Text for the protocol") : page.text.index("Decision rules")]
    for words in (
        "one arm and up to 3 analyses, of the first 8, 14 and 20 patients",
        "The effect of interest is the response rate.",
        "The trial is to show a response rate above 0.3",
        "for efficacy if the posterior probability of a response rate above 0.3 is at least 0.95 "
        "at analysis 1 or 0.97 at analysis 2",
        "futility if the predictive probability of final success is less than 0.13 at analysis 1.",
        "efficacy if the posterior probability of a response rate above 0.3 is at least 0.955",
        "non-binding",
    ):
        assert words in text
    assert page.rows[4:7] == [
        ["1", "8", "Pr(effect > 0.3) ≥ 0.95", "Pr(final success) < 0.13"],
        ["2", "14", "Pr(effect > 0.3) ≥ 0.97", "-"],
        ["3", "20", "Pr(effect > 0.3) ≥ 0.955", "otherwise"],
    ]


def test_alpha_stands_beside_the_probability_that_it_limits(html_of, designed):
    row = next(row for row in Page(html_of("designed")).rows if row[:1] + row[3:4] == ["2", "0.1"])
    null, key = designed["scenarios"]["null"], "success_without_failure_rule"
    value, error = null[key][-1], null[f"{key}_se"][-1]
    figures = (value, *formats.interval(value, error, null["trials"]))
    assert list(map(is_rounded, re.findall(r"[\d.]+", row[2]), figures)) == [True] * 3


def test_an_unconfirmed_design_says_so_before_anything_else(html_of, unconfirmed):
    text = Page(html_of("unconfirmed")).text
    assert text.index("NOT CONFIRMED") < text.index("Summary")
    assert "fresh simulated trials" not in text
    assert unconfirmed["warnings"]
    assert all(warning in text for warning in unconfirmed["warnings"])
    assert "NOT CONFIRMED" not in html_of("designed")


def test_a_sweep_marks_an_unconfirmed_design_and_a_failure(html_of):
    page = Page(html_of("swept"))
    assert "have not been confirmed" in page.text
    assert ["4", ODD_NAMES[1], "0.75", "FAILED", "", "", ""] in page.rows
    assert f"No result. {MARKUP}" in page.text


def test_a_held_design_is_stated_once(html_of, held):
    text = Page(html_of("held")).text
    assert text.count("Decision rules") == 1
    assert held.failed[0].error in text
    assert all(result.command in text for result in held.results if result)


def test_a_sweep_without_a_result_still_has_a_report():
    sweep = seqstan.Sweep("", [Combination({"search.power": 0.8}, None, "It broke.")], held=True)
    assert "No result. It broke." in Page(sweep.to_html()).text
    assert "FAILED" in str(sweep)


@pytest.mark.parametrize("name", ["own_model", "swept"])
def test_users_text_stays_text(html_of, request, name):
    for html in (html_of(name), request.getfixturevalue(name)._repr_html_()):
        page = Page(html)
        assert not {"script", "b"} & {tag for tag, _ in page.elements}
        assert "missing.png" not in page.values("src")
        assert MARKUP in page.text
        assert ODD_NAMES[0] in page.text
    for texts in list(Page(html_of(name)).figures.values())[-1:]:
        assert all(any(odd in text for text in texts) for odd in ODD_NAMES[:2])


@pytest.mark.parametrize("name", RUNS + SWEEPS)
def test_a_notebook_gets_a_fragment_that_styles_only_itself(request, name):
    subject = request.getfixturevalue(name)
    html = subject._repr_html_()
    page = Page(html)
    assert not {"html", "body", "img"} & {tag for tag, _ in page.elements}
    selectors = re.findall(
        r"([^{}]+)\{[^{}]*\}", html.partition("<style>")[2].partition("</style>")[0]
    )
    assert selectors
    assert all(part.strip().startswith(".seqstan") for s in selectors for part in s.split(","))
    assert all(" ".join(warning.split()) in page.text for warning in subject.warnings)


def test_a_design_whose_rules_are_all_off_has_a_report(survival):
    assert "the trial cannot show efficacy" in Page(without_rules(survival).to_html()).text


def test_a_loaded_run_gives_the_same_page_whatever_the_users_matplotlib_settings(html_of, one_arm):
    before, path = html_of("one_arm"), one_arm.folder / "report.html"
    path.unlink()
    with mpl.rc_context({"text.usetex": True, "font.size": 30, "figure.autolayout": True}):
        ran = CliRunner().invoke(app, ["report", str(one_arm.folder), "--json"])
        assert mpl.rcParams["font.size"] == 30
    assert json.loads(ran.stdout) == {"report": str(path)}
    assert path.read_text(encoding="utf-8") == before


def test_a_loaded_sweep_can_be_reported_elsewhere(html_of, held, tmp_path):
    path = seqstan.report(held.folder, out=tmp_path / "new")
    assert path == tmp_path / "new" / "report.html"
    assert path.read_text(encoding="utf-8") == html_of("held")


def test_report_refuses_what_it_cannot_do(survival, tmp_path):
    with pytest.raises(seqstan.InputError, match="no folder"):
        seqstan.report(survival)
    with pytest.raises(seqstan.InputError, match="not a run"):
        seqstan.report(tmp_path)
    assert not list(tmp_path.iterdir())
