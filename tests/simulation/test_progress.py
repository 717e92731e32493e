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
