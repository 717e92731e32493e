"""The time left is stated, and so is the reason when it jumps."""

import pytest

from seqstan.simulation import progress


@pytest.mark.parametrize(
    ("later", "seconds", "reason"), [(9, 20, "further sample sizes"), (2, 200, "take longer")]
)
def test_a_jump_in_the_estimate_comes_with_its_reason(monkeypatch, capsys, later, seconds, reason):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    shown = progress.Progress(True)
    shown.begin("First", 1, 3)
    now[0] = 10
    shown.begin("Second", 1, 2)
    assert capsys.readouterr().err == "First\nSecond (about 30 s left)\n"
    now[0] = seconds
    shown.begin("Third", 1, later)
    assert reason in capsys.readouterr().err


@pytest.mark.parametrize("share", [1, 0.995])
def test_a_step_that_outlasts_its_plan_stops_promising(monkeypatch, capsys, share):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    shown = progress.Progress(True)
    shown.begin("Only", 1, 0)
    for now[0] in (100, 140, 600):
        shown.update(share)
    lines = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Only (")]
    assert lines == [
        "Only (about 5 s left)",
        "Only (longer than planned, 2 min so far)",
        "Only (longer than planned, 10 min so far)",
    ]


def test_the_bar_stops_promising_while_no_work_is_reported(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(progress.Console, "is_terminal", True)
    with progress.Progress(True) as shown:
        shown.begin("Only", 1, 0)
        now[0] = 100
        shown.update(1)
        now[0] = 300
    assert "5 min so far" in capsys.readouterr().err
