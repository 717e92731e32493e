"""Which engine runs, and what the user is told."""

import os
import re
import subprocess
import sys
import time

import pytest

from seqstan.engines import choice, compilation
from seqstan.engines.base import Sampling, UnsupportedProgramError
from seqstan.engines.choice import choose_engine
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
    assert choose_engine("auto", PROGRAM) == ("embedded", None)
    with pytest.raises(InputError, match=r"simulation\.engine.*not installed.*install_cmdstan"):
        choose_engine("cmdstan", PROGRAM)


def test_an_installed_cmdstan_is_preferred(installation, monkeypatch):
    monkeypatch.setattr(choice, "load_engine", lambda name, program: None)
    assert choose_engine("auto", PROGRAM) == ("cmdstan", None)
    assert choose_engine("embedded", PROGRAM) == ("embedded", None)


@pytest.mark.parametrize(
    ("missing", "cause"), [("stan/src", "sources"), ("bin/make*", "make"), ("makefile", "makefile")]
)
def test_a_cmdstan_that_cannot_be_used_is_named(installation, missing, cause):
    next(installation.glob(missing)).rename(installation / "elsewhere")
    engine, warning = choose_engine("auto", PROGRAM)
    assert engine == "embedded"
    assert cause in warning
    assert choose_engine("embedded", PROGRAM) == ("embedded", None)


def test_a_program_is_compiled_once(installation, monkeypatch):
    built = []

    def build(program, source):
        built.append(program)
        source.write_text(program.code)
        return str(source)

    monkeypatch.setattr(compilation, "_build", build)
    changed = Program(PROGRAM.name, PROGRAM.code + "\n// changed")
    for program in (PROGRAM, changed, PROGRAM):
        assert compilation.compile_program(program).read_text() == program.code
    assert built == [PROGRAM, changed]


def test_a_cache_that_cannot_be_written_has_a_remedy(installation, monkeypatch):
    monkeypatch.setenv("SEQSTAN_CACHE", str(installation / "makefile" / "cache"))
    with pytest.raises(SeqstanError, match="Set SEQSTAN_CACHE"):
        compilation.compile_program(PROGRAM)


def test_auto_passes_over_a_cmdstan_that_cannot_build(installation):
    engine, warning = choose_engine("auto", PROGRAM)  # its make is an empty file
    assert engine == "embedded"
    assert "CmdStan cannot build mine.stan" in warning
    with pytest.raises(InputError, match="does not compile"):
        choose_engine("auto", Program("mine.stan", "parameters { real x }"))


LINKER = "/usr/bin/ld: libtbb.so: undefined reference to `__cxa_call_terminate'"
FAILED_BUILD = f"""
--- Compiling C++ code ---
g++ -std=c++17 {"-I stan/lib " * 100} -c -o program.o program.hpp
{LINKER}
collect2: error: ld returned 1 exit status
make: *** [make/program:82: program] Error 1
rm program.hpp program.o"""


@pytest.mark.skipif(os.name == "nt", reason="its make is a shell script")
def test_a_failed_build_shows_its_cause_and_waits_for_a_change(installation, monkeypatch):
    tools, calls = installation / "bin", installation / "calls"
    (output := installation / "output").write_text(FAILED_BUILD)
    (tools / "make").write_text(f"#!/bin/sh\necho >> '{calls}'; /bin/cat '{output}'; exit 2")
    (installation / "make").mkdir()

    def builds_so_far():
        for _ in range(2):
            engine, warning = choose_engine("auto", PROGRAM)
            assert engine == "embedded"
            assert f"mine.stan: {LINKER} collect2: error: ld returned 1 exit status The" in warning
        return len(calls.read_text())

    def logs():
        return list((installation.parent / "cache").glob("*.log"))

    changes = [
        lambda: None,
        lambda: monkeypatch.setenv("CXX", "c++-14"),
        lambda: (tools / "c++-14").touch(mode=0o755),
        lambda: (tools / "c++-14").write_text("a later release"),
        lambda: (installation / "make" / "local").write_text("LDFLAGS += -pthread"),
        lambda: [os.utime(log, (0, time.time() - 25 * 3600)) for log in logs()],
        lambda: [log.unlink() for log in logs()],
    ]
    for count, change in enumerate(changes, start=1):
        change()
        assert builds_so_far() == count
    assert FAILED_BUILD in logs()[0].read_text()


@pytest.mark.cmdstan
def test_a_real_build_without_its_compiler_names_it(real_cmdstan, tmp_path, monkeypatch):
    monkeypatch.setenv("SEQSTAN_CACHE", str(tmp_path))
    monkeypatch.setenv("CXX", "no-such-g++")
    with pytest.raises(
        SeqstanError, match=r"build mine\.stan:\n.*no-such-g\+\+: (not found|No such)"
    ):
        compilation.compile_program(PROGRAM)


def run(script):
    header = f"""
import sys
from concurrent.futures import ThreadPoolExecutor
from seqstan.engines.program import Program
program = Program("mine.stan", {PROGRAM.code!r})
"""
    return subprocess.run([sys.executable, "-c", header + script], capture_output=True, text=True)


def test_without_stanli_cmdstan_alone_serves():
    done = run("""
sys.modules["stanli"] = None
from seqstan.engines import choice, marginal
choice.cmdstan_problem, choice.load_engine = lambda: None, lambda name, program: None
print(choice.choose_engine("auto", program), choice._embedded_density(program, {}))
choice.cmdstan_problem = lambda: "CmdStan is not installed."
choice.choose_engine("auto", program)
""")
    assert done.stdout == "('cmdstan', None) None\n"
    assert re.search("InputError: .*stanli, cannot be loaded.*install_cmdstan", done.stderr)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("real delta = inv_inc_beta(2, 3, inv_logit(x));", "inv_inc_beta"),
        ("tuple(real, real) pair = (x, x); real delta = x;", "Tuple"),
        ("real delta = x; if (x > 0.5) delta = multinomial_rng([1]', 3)[1];", "multinomial_rng"),
    ],
)
def test_generated_quantities_are_never_dropped_in_silence(statement, cause):
    engine = EmbeddedEngine(
        Program("mine.stan", f"{PROGRAM.code} generated quantities {{{statement}}}")
    )
    with pytest.raises(UnsupportedProgramError, match=f"(?s){cause}.*install_cmdstan"):
        engine.sample({}, Sampling(100), 1)


@pytest.mark.parametrize("first", ["import stanli", "mode()", "elsewhere(__import__, 'stanli')"])
def test_no_order_of_imports_and_threads_crashes(first):
    done = run(f"""
from seqstan.engines.choice import approximate

def mode():
    return approximate("embedded", program, {{}}).spread[0]

def elsewhere(*call):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(*call).result()

{first}
print(elsewhere(mode), elsewhere(mode), mode())
""")
    assert (done.returncode, done.stderr) == (0, "")
    assert list(map(float, done.stdout.split())) == pytest.approx([1, 1, 1])
