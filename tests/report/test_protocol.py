"""The text for a protocol is in a clinician's words, and leaves nothing of the design out."""

import re

import pytest

import seqstan
from seqstan.models.registry import build_model
from seqstan.report import assumed, protocol, run_report, spending, tables
from seqstan.report.base import TextTable
from seqstan.report.document import Bullets, Plot
from seqstan.results.keys import plain
from tests.binomial_designs import EXAMPLES
from tests.report.pages import RUNS, Page, is_rounded
from tests.report.runs import altered


def prose(blocks):
    texts = [b.texts if isinstance(b, Bullets) else [b] for b in blocks]
    return " ".join(text for each in texts for text in each if isinstance(text, str))


def unsimulated(example, changes=None):
    """The keys of a result that follow from an example's spec."""
    spec = seqstan.Spec.load(EXAMPLES / f"{example}.toml", changes)
    model = build_model(spec)
    about = {"name": model.label, "arms": model.arms, "delta": model.delta_label}
    summary = {
        "model": about | {"visits": spec.model.options.get("visits")},
        "comparisons": dict.fromkeys(spec.judged_arms),
        "scenarios": {k: {"values": v, "delta": None} for k, v in spec.scenarios.items()},
    }
    return seqstan.Result(plain(summary), spec, "", None, None)


def under(result, changes):
    spec = seqstan.Spec.load(result.spec, changes)
    return seqstan.Result(result.to_dict(), spec, result.stan_code, None, result.manifest)


@pytest.mark.parametrize("name", RUNS)
def test_the_prose_has_every_scenario_and_none_of_the_specs_words(request, name):
    result = request.getfixturevalue(name)
    sections = run_report.document(result).sections
    text = prose([*sections["Summary"], *sections["Text for the protocol"]])
    assert not re.search(r"=|\bH1\b|failure|(?<!calls )\bdelta\b", text)
    assert all(f"Under the {scenario} scenario, " in text for scenario in result["scenarios"])


def test_the_first_page_has_the_question_the_design_its_figure_and_its_performance(designed):
    question, design, figure, table, findings, _ = run_report.document(designed).sections["Summary"]
    assert "to show a difference in response rates above 0" in question
    assert "can stop the trial for efficacy or for futility" in design
    assert isinstance(figure, Plot) and isinstance(table, TextTable)
    for row, scenario in zip(table.rows, designed["scenarios"].values(), strict=True):
        figures = (*scenario["success"][::-1], scenario["failure"][0], scenario["expected_n"])
        assert [is_rounded(c.split()[0], v) for c, v in zip(row[2:], figures, strict=True)] == [
            True
        ] * 4
    assert "the alpha of 0.1 is spent as if it were always ignored" in prose([findings])


@pytest.mark.parametrize(
    ("example", "changes", "said"),
    [
        (
            "oncology",
            None,
            [
                "It is stratified by region and prior_therapy",
                "region is Europe in 50%, Americas in 30% and Asia in 20%; prior_therapy is",
                "the coefficient of region is 0, 0.1 and -0.2 at its successive levels",
                "the hazard ratio is 1 until time 3 and 0.58 thereafter.",
                "Enrolment is assumed to take 20 units of time",
            ],
        ),
        (
            "logistic",
            {"scenarios.alternative.effect": "uniform(0.1, 0.2)"},
            [
                "It adjusts for age and severe.",
                "age has a normal distribution with mean 62 and standard deviation 12, kept above "
                "18 and below 95",
                "the response rate is 0.55 on control",
                "response rates is drawn from a uniform distribution from 0.1 to 0.2",
            ],
        ),
        ("weibull", None, ["the median time to an event on control is 12"]),
        ("ordinal", None, ["from the lowest, is 0.08, 0.1, 0.14", "higher category is 1.8"]),
        ("repeated_measures", None, ["in means is 0.1, 0.2 and 0.3 at the successive visits"]),
        ("negative_binomial", None, ["the event rate is 1.8 on control", "event rates is 0.65"]),
    ],
)
def test_scenarios_and_covariates_are_put_in_words(example, changes, said):
    result = unsimulated(example, changes)
    parts = (protocol.inference, assumed.covariates, assumed.enrolment, assumed.common_truth)
    text = " ".join([*(part(result) for part in parts), assumed.truth(result, "alternative")])
    assert [words for words in said if words not in text] == [] and "=" not in text


@pytest.mark.parametrize(
    ("success", "said"),
    [
        ({"alpha": [0.02, 0.1]}, "spent as specified: cumulatively, 0.02 and 0.1"),
        ({"alpha": 0.1, "spending": "obrien-fleming"}, "function of O'Brien-Fleming type"),
        ({"alpha": 0.1, "spending": "hsd(-4)"}, "DeCani spending function with a parameter of -4"),
        ({"alpha": 0.1, "thresholds": 0.9}, "scaled by simulation, to limit the one-sided type I"),
        ({"thresholds": 0.9}, "efficacy thresholds were fixed in advance"),
    ],
)
def test_the_protocol_says_how_the_thresholds_were_set(designed, success, said):
    text = spending.thresholds(under(designed, {"success": success}))
    assert said in text and "stops the trial to 0.05 under the alternative scenario" in text


def test_nothing_puzzles_a_reviewer(designed):
    drift = [point | {"effective_sample_size": -51.0} for point in designed["drift"]]
    diagnostics = designed["diagnostics"] | {"max_rhat": 1.154, "fits": 4321}
    result = altered(designed, drift=drift, diagnostics=diagnostics, stan_fits=8765)
    page = Page(result.to_html())
    assert [row[-1] for row in page.rows if row].count("none") == len(drift)
    for text in (page.text, str(result)):
        assert "4,321" in text and not re.search(r"8,765|1\.154|-51\b", text)


@pytest.mark.parametrize(("prior", "notes"), [(None, 1), ("normal(0, 1)", 0)])
def test_a_models_note_on_its_prior_stands_under_the_table(designed, prior, notes):
    changes = {"model.name": "linear", "priors.cluster_sd": prior}
    found = build_model(seqstan.Spec.load(EXAMPLES / "clusters.toml", changes))._prior_notes
    table = tables.priors(altered(designed, prior=designed["prior"] | {"notes": found}))
    assert " ".join(table.notes).count("flat in the log variance") == notes
