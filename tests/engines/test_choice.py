"""Which engine runs, and what the user is told."""

import os
import subprocess
import sys

import pytest

from seqstan.engines import cmdstan
from seqstan.engines.base import UnsupportedProgramError
from seqstan.engines.choice import choose_engine, fallback_warning
from seqstan.engines.embedded import EmbeddedEngine
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError

PROGRAM = Program("mine.stan", "parameters { real x; } model { x ~ std_normal(); }")


@pytest.fixture
def installation(tmp_path, monkeypatch):
    """A folder that looks like a whole CmdStan."""
    folder = tmp_path / "cmdstan-2.37.0"
    (folder / "stan" / "src").mkdir(parents=True)
    (folder / "bin").mkdir()
    (folder / "makefile").write_text("CMDSTAN_VERSION := 2.37.0\n")
    for tool in ("stanc", "make"):
        (folder / "bin" / f"{tool}{'.exe' * (os.name == 'nt')}").touch(mode=0o755)
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("PATH", str(folder / "bin"))
    monkeypatch.setenv("SEQSTAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("MAKE", raising=False)
    return folder


def test_without_cmdstan_auto_is_embedded_and_silent(tmp_path, monkeypatch):
    for name, value in (("CMDSTAN", ""), ("HOME", tmp_path), ("USERPROFILE", tmp_path)):
        monkeypatch.setenv(name, str(value))
    assert (choose_engine("auto"), fallback_warning("auto")) == ("embedded", None)
    with pytest.raises(InputError, match=r"simulation\.engine.*not installed.*install_cmdstan"):
        choose_engine("cmdstan")


def test_an_installed_cmdstan_is_preferred(installation):
    assert (choose_engine("auto"), fallback_warning("auto")) == ("cmdstan", None)
    assert choose_engine("embedded") == "embedded"


@pytest.mark.parametrize(
    ("missing", "cause"), [("stan/src", "sources"), ("bin/make*", "make"), ("makefile", "makefile")]
)
def test_a_cmdstan_that_cannot_be_used_is_named(installation, missing, cause):
    next(installation.glob(missing)).rename(installation / "elsewhere")
    assert choose_engine("auto") == "embedded"
    assert cause in fallback_warning("auto")
    assert fallback_warning("embedded") is None


def test_a_program_is_compiled_once(installation, monkeypatch):
    built = []

    def build(program, source):
        built.append(program)
        source.write_text(program.code)
        return str(source)

    monkeypatch.setattr(cmdstan, "_build", build)
    changed = Program(PROGRAM.name, PROGRAM.code + "\n// changed")
    for program in (PROGRAM, changed, PROGRAM):
        assert cmdstan.compile_program(program).read_text() == program.code
    assert built == [PROGRAM, changed]


def test_a_cache_that_cannot_be_written_has_a_remedy(installation, monkeypatch):
    monkeypatch.setenv("SEQSTAN_CACHE", str(installation / "makefile" / "cache"))
    with pytest.raises(SeqstanError, match="Set SEQSTAN_CACHE"):
        cmdstan.compile_program(PROGRAM)


def test_generated_quantities_are_never_dropped_in_silence():
    code = PROGRAM.code + "generated quantities { real delta = inv_inc_beta(2, 3, inv_logit(x)); }"
    with pytest.raises(UnsupportedProgramError, match=r"(?s)inv_inc_beta.*install_cmdstan"):
        EmbeddedEngine(Program("mine.stan", code)).approximate({})


def test_threads_that_come_and_go_can_all_find_a_mode():
    script = f"""
from concurrent.futures import ThreadPoolExecutor
from seqstan.engines.choice import approximate
from seqstan.engines.program import Program

arguments = ("embedded", Program("mine.stan", {PROGRAM.code!r}), {{}})
for _ in range(2):
    with ThreadPoolExecutor(1) as thread:
        print(thread.submit(approximate, *arguments).result().spread[0])
print(approximate(*arguments).spread[0])
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert list(map(float, printed.split())) == pytest.approx([1, 1, 1])
