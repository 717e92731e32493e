"""Any two features work together, unless the table of refusals says why they cannot."""

import random
import re
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtri

import seqstan
from seqstan.errors import InputError
from seqstan.simulation.study import prepare_study
from seqstan.spec import load_spec
from seqstan.spec.refusals import REFUSALS
from tests.arms.designs import QUIET
from tests.pairs.agreement import check_analysis, differences
from tests.pairs.features import CONDUCT, FEATURES, STRUCTURE, clash, spec_of

SUBGROUPS = [name for name, keys in STRUCTURE.items() if "subgroups.shares" in keys]
# These have a meaning, and no built-in model or search. The manual lists them among the limits.
NOT_BUILT = [
    *product(("visits", "ordinal", "clusters"), SUBGROUPS),
    ("clusters", "period effect"),
    *product(("minimise", "chosen spacing"), ["platform"]),
]
PAIRS = [pair for pair in combinations(FEATURES, 2) if not (clash(*pair) or pair in NOT_BUILT)]
EFFORT = {"simulation.trials": 6000, "simulation.training": 0.4}


def refusal_of(spec, prepare=load_spec):
    """The row of the table that refuses a spec, or None. Any other refusal is raised."""
    try:
        prepare(spec)
    except InputError as error:
        for refusal in REFUSALS:
            if refusal.reason in str(error):
                return refusal
        raise
    return None


def test_every_pair_is_accepted_or_in_the_table_and_every_row_of_it_is_met():
    found = {refusal_of(spec_of(*pair), prepare_study) for pair in PAIRS}
    assert found == {None, *REFUSALS}


@pytest.mark.parametrize("pair", NOT_BUILT, ids=" + ".join)
def test_a_pair_that_is_not_built_in_is_refused_with_a_way_round(pair):
    with pytest.raises(InputError, match=r"write your own model|with `sweep` instead"):
        prepare_study(spec_of(*pair))


def test_the_manual_has_the_table():
    page = (Path(__file__).parents[2] / "docs" / "spec.md").read_text(encoding="utf-8")
    section = page.partition("## What cannot be combined")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.*) \| (.*) \| (.*) \|$", section.replace("`", ""), re.MULTILINE)[1:]
    assert [tuple(map(str.lower, row)) for row in rows] == [
        tuple(map(str.lower, refusal)) for refusal in REFUSALS
    ]


def seeded_choice(count):
    """Pairs that several arms accept. The plain trials need a control, and one bound on delta."""
    beyond = {"one arm", "several arms", "equivalence", "unknown sd", *CONDUCT, *STRUCTURE}
    pairs = [pair for pair in PAIRS if not beyond & set(pair)]
    random.Random(24).shuffle(pairs)
    accepted = (pair for pair in pairs if not refusal_of(spec_of("several arms", *pair)))
    return [next(accepted) for _ in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize("pair", [*seeded_choice(3), ("another estimand",)], ids=" + ".join)
def test_accepted_pairs_agree_with_plain_trials(pair):
    spec = spec_of("several arms", *pair)
    verb = seqstan.design if "minimise" in spec.get("search", {}) else seqstan.evaluate
    result = verb(spec, EFFORT, **QUIET)
    found, plain = differences(result)
    assert found == [] and found.compared > 50
    check_analysis(result, plain, 1)


def test_a_period_effect_with_another_estimand_agrees_with_z_statistics():
    spec = spec_of("another estimand", "period effect")
    result = seqstan.evaluate(spec, EFFORT | {"failure": None}, **QUIET)
    sizes, rng, trials = np.array(spec["analyses"]["sizes"]), np.random.default_rng(1), 400_000
    errors = 2 / np.sqrt(sizes)
    stages = rng.normal(0.4, errors[0], (trials, len(sizes)))
    estimates = stages.cumsum(axis=1) * sizes[0] / sizes
    needed = np.maximum(ndtri(spec["success"]["thresholds"]) * errors, 0.2 + ndtri(0.6) * errors)
    expected = (estimates >= needed).any(axis=1).mean()
    found = result.scenarios["alternative"]
    assert abs(found["success"][-1] - expected) < 4 * found["success_se"][-1]


def test_a_goldilocks_draft_has_a_report_without_the_sizes_that_it_does_not_know():
    result = seqstan.evaluate(spec_of("Goldilocks"), EFFORT, draft=True, **QUIET)
    page = result.to_html()
    assert "Stop enrolment if" in page and "Distribution of the sample size" not in page
    with pytest.raises(InputError, match="does not say how often enrolment stops"):
        result.plot_sample_size()
