"""The same patients in several rows are noticed under any names, and ordinary files pass."""

import numpy as np
import pandas as pd
import pytest

from seqstan.errors import InputError
from tests.inputs.conftest import ARMS, BINARY, ONE_ARM
from tests.inputs.layouts import IDENTIFIERS, by_visit, is_refused, ordinary


@pytest.fixture
def trial():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "who": np.arange(60) + 1,
            "years": rng.integers(40, 80, 60),
            "arm": rng.choice(ARMS, 60),
            "outcome": rng.integers(0, 2, 60),
        }
    )


@pytest.mark.parametrize("arms", [1, 2])
def test_ordinary_files_pass(arms):
    """Fewer than 1 in 1,000 are refused, so two of 120 would be far out."""
    rng = np.random.default_rng(arms)
    files = [ordinary(rng, n, arms, kind) for kind in IDENTIFIERS for n in (8, 14, 30, 80) * 5]
    assert sum(is_refused(file, arms) for file in files) <= 1


@pytest.mark.parametrize("arms", [1, 2])
@pytest.mark.parametrize("identifier", IDENTIFIERS[:-1])
def test_a_row_for_each_visit_is_refused(arms, identifier):
    rng = np.random.default_rng(arms)
    assert all(is_refused(by_visit(rng, ordinary(rng, 80, arms, identifier)), arms) for _ in "abcd")


def test_the_refusal_names_the_flag_that_mends_it(trial, read):
    visits = pd.concat([trial.assign(seen="Day 14", outcome=0), trial.assign(seen="Day 28")])
    message = r"row 62, column 'who'.* look like 60 .*--where seen=VALUE.*'Day 28' in 60"
    with pytest.raises(InputError, match=message):
        read(visits)
    data = read(visits, where={"SEEN": "day 28"}, patient="who")
    assert data.columns["outcome"].tolist() == trial["outcome"].tolist()
    assert len(read(visits, rows_are_patients=True).pending) == 120
    with pytest.raises(InputError, match="the 120 rows are 60 patient"):
        read(visits, patient=["who", "years"])


LAYOUTS = {
    "pasted twice": lambda t: pd.concat([t, t]),
    "pasted twice, with no identifier": lambda t: pd.concat([t, t]).drop(columns="who"),
    "one entered twice": lambda t: pd.concat([t, t[7:8]]),
    "one in the other arm": lambda t: pd.concat(
        [t, t[t["arm"] == ARMS[0]][:1].assign(arm=ARMS[1])]
    ),
    "crossover": lambda t: pd.concat([t.assign(arm=arm) for arm in ARMS]),
    "rows numbered as id": lambda t: t.loc[t.index.repeat(2)].assign(id=range(120)),
    "a hospital number": lambda t: pd.concat([t.assign(v=v) for v in "ab"]).rename(
        columns={"who": "hospital_number"}
    ),
    "numbered within arms": lambda t: pd.concat(
        [t.assign(who=t.groupby("arm").cumcount(), v=v) for v in "ab"]
    ).drop(columns="years"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_ways_of_repeating_patients(trial, layout):
    assert is_refused(LAYOUTS[layout](trial))


ORDINARY = {
    "numbered within arms": lambda t: t.assign(who=t.groupby("arm").cumcount() + 1),
    "numbered within sites": lambda t: t.assign(who=t.index % 10, site=t.index // 10),
    "an id within sites": lambda t: t.assign(id=t.index % 10, site=t.index // 10).drop(
        columns="who"
    ),
    "clusters": lambda t: t.assign(ward=t.index // 10, arm=np.array(ARMS)[t.index // 10 % 2]),
    "pairs": lambda t: t.assign(pair=t.index // 2, arm=ARMS * 30),
    "columns that cycle": lambda t: t.assign(years=t.index % 20, unit=t.index % 5, arm=ARMS * 30),
    "nothing but results": lambda t: t[["arm", "outcome"]].sort_values(["arm", "outcome"]),
}


@pytest.mark.parametrize(
    ("layout", "arms"),
    [(name, n) for name in ORDINARY for n in (1, 2) if n > 1 or "arms" not in name],
)
def test_regular_layouts_of_different_patients(trial, layout, arms):
    assert not is_refused(ORDINARY[layout](trial), arms)


def test_unnamed_sites_with_numbered_patients_need_saying_so(trial):
    frame = trial.assign(who=trial.index % 20 + 1, ort=trial.index // 20)
    assert is_refused(frame, arms=1)
    assert not is_refused(frame, arms=1, patient=["ort", "who"])


@pytest.mark.parametrize(
    ("header", "labels", "responses", "warned"),
    [
        ("TRT01P", "AB", (5, 5), True),
        ("x", ["Drug", "Placebo"], (5, 5), True),
        ("x", "AB", (8, 1), True),
        ("x", "FM", (6, 4), False),
        ("site", "AB", (8, 1), False),
        ("x", ["Responder", "Other"], (10, 0), False),
    ],
)
def test_groups_in_a_file_of_one_arm(read, header, labels, responses, warned):
    groups = zip(labels, responses, strict=True)
    rows = [(label, int(i < count)) for label, count in groups for i in range(10)]
    frame = pd.DataFrame(rows, columns=[header, "outcome"])
    warnings = read(frame, **ONE_ARM, **BINARY).warnings
    assert [f"--where {header}=VALUE" in text for text in warnings] == [True] * warned
    data = read(frame, **ONE_ARM, **BINARY, where={header: labels[0]})
    assert (data.columns["outcome"].sum(), len(data.pending), data.warnings) == (
        responses[0],
        10,
        (),
    )
