"""Specs as editors, word processors and people save them."""

import pytest

from seqstan import InputError, Spec
from seqstan.simulation.study import prepare_study
from tests.binomial_designs import EXAMPLES

TEXT = (EXAMPLES / "mpox_d1.toml").read_text(encoding="utf-8")
UNTITLED = TEXT.replace("title =", "# title =")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('title\xa0= "A"', "no-break space .U.00A0. at that column. Type an ordinary space"),
        ('title = "A"\u202f', "narrow no-break space"),
        ('\u200btitle = "A"', "zero width space .* Delete it"),
        ("title = “A”", "straight quotes"),
        ("x = −1", "minus sign"),
    ],
)
def test_a_character_that_looks_plain_is_named(tmp_path, line, message):
    (tmp_path / "spec.toml").write_text(f"{line}\n{UNTITLED}", encoding="utf-8")
    with pytest.raises(InputError, match=message):
        Spec.load(tmp_path / "spec.toml")


@pytest.mark.parametrize(
    ("start", "title", "warned"),
    [
        ('title = "猴痘临床试验"'.encode("gbk"), None, True),
        ('title = "Étude" # '.encode() + b"\x92", "Étude", True),
        ('title = "Étude"'.encode("cp1252"), "Étude", True),
        ('title = "Study" # étude'.encode("cp1252"), "Study", False),
        ('title = "猴痘"'.encode(), "猴痘", False),
    ],
)
def test_a_guessed_encoding_draws_a_warning(tmp_path, start, title, warned):
    (tmp_path / "spec.toml").write_bytes(start + b"\n" + UNTITLED.encode())
    study = prepare_study(tmp_path / "spec.toml")
    assert study.spec.title == (title or study.spec.title)
    guesses = [text for text in study.warnings if "encoding was guessed" in text]
    assert [study.spec.title in text for text in guesses] == [True] * warned


def test_the_case_of_a_choice_means_nothing():
    choices = {"success.on": "posterior", "model.name": "binomial", "simulation.method": "mcmc"}
    loud = {key: value.upper() for key, value in choices.items()} | {"model.delta": "Difference"}
    study, plain = (
        prepare_study(EXAMPLES / "mpox_d1.toml", loud),
        Spec.load(EXAMPLES / "mpox_d1.toml", choices),
    )
    assert study.model.options.delta == "difference"
    assert study.spec.model.name == "binomial"
    assert (study.spec.success, study.spec.simulation) == (plain.success, plain.simulation)
