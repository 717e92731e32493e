"""CmdStan's executables, and its failures to build them, kept in the user's cache."""

import hashlib
import os
import platform
import re
import shutil
import tempfile
import time
from pathlib import Path

import cmdstanpy
from filelock import FileLock
from platformdirs import user_cache_path

from seqstan.engines.base import REPAIR_CMDSTAN
from seqstan.engines.program import Program
from seqstan.errors import InputError, SeqstanError

PRINTED = "print: "  # tells the program's own output from CmdStan's
# Seconds. A full disk, or a library that is missing, can be mended with no sign in the toolchain.
_FAILURE_STANDS = 24 * 3600
_BUILD_SETTING = re.compile(r"CC|MAKE|(CXX|STAN|TBB).*|.*(FLAGS|LIBS|_PATH)|CPATH|SDKROOT")
_STANC_FAULT = re.compile(r"(Syntax|Semantic|Lexing) error.*?(?=\nmake|\Z)", re.DOTALL)
# Of make's output: headings, echoed commands, its closing lines, and CmdStanPy's own.
_NOT_A_CAUSE = re.compile(
    r"\s*$|--- |\S*stanc(\.exe)? |rm |.* -[Io] |\S*make\S*: \*\*\* \[.*Error \d+"
    r"|Failed to compile Stan|Command \[|\s+exited with code"
)
_CAUSE_LINES, _CAUSE_WIDTH = 5, 300


def compile_program(program: Program) -> Path:
    """The program's executable, compiled once per host and CmdStan installation."""
    installation = (cmdstanpy.cmdstan_path(), cmdstanpy.cmdstan_version())
    name = _digest(program.code, *installation, platform.node())
    cache = Path(os.environ.get("SEQSTAN_CACHE") or user_cache_path("seqstan"))
    executable = cache / f"{name}{'.exe' if os.name == 'nt' else ''}"
    if executable.exists():
        return executable
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(cache / f"{name}.lock"):
            if not executable.exists():
                _build_unless_failed(program, executable, cache / f"{name}-{_toolchain()}.log")
    except OSError as error:
        remedy = "Set SEQSTAN_CACHE to a folder that you can write to."
        raise SeqstanError(f"Cannot keep the compiled {program.name}: {error}. {remedy}") from None
    return executable


def _build_unless_failed(program: Program, executable: Path, log: Path) -> None:
    """`log` holds the output of the last build with this toolchain, if it failed."""
    if not (log.exists() and time.time() - log.stat().st_mtime < _FAILURE_STANDS):
        with tempfile.TemporaryDirectory(prefix="seqstan-") as folder:
            try:
                built = _build(program, Path(folder) / "program.stan")
            except (ValueError, RuntimeError) as error:
                if fault := _STANC_FAULT.search(program.locate(str(error))):
                    raise InputError(f"{program.name} does not compile: {fault[0]}") from None
                log.write_text(str(error), encoding="utf-8", errors="replace")
            else:
                Path(shutil.copy2(built, executable.with_suffix(".partial"))).replace(executable)
                log.unlink(missing_ok=True)
                return
    raise SeqstanError(
        f"CmdStan cannot build {program.name}:\n{_cause(log.read_text(encoding='utf-8'))}\n"
        f"The whole output is in {log}. The build is tried again when the compiler or its settings "
        f"change, when that file is deleted, or after a day.{REPAIR_CMDSTAN}"
    )


def _build(program: Program, source: Path) -> str:
    code = program.code
    for call in reversed(list(re.finditer(r"\bprint\s*\(", program.bare_code))):
        code = f'{code[: call.end()]}"{PRINTED}", {code[call.end() :]}'
    # CmdStanPy reads it in the locale's encoding. Only comments and strings can hold other letters.
    source.write_text(code, encoding="ascii", errors="replace")
    with cmdstanpy.disable_logging():
        return str(cmdstanpy.CmdStanModel(stan_file=str(source)).exe_file)


def _cause(output: str) -> str:
    """The compiler's first errors. A linker's, or the shell's, are the last lines instead."""
    lines = [line for line in output.splitlines() if not _NOT_A_CAUSE.match(line)]
    errors = [line for line in lines if re.search(r":\d+: (fatal )?error: ", line)]
    shown = errors[:_CAUSE_LINES] or (lines or output.splitlines())[-_CAUSE_LINES:]
    return "\n".join(line[:_CAUSE_WIDTH] for line in dict.fromkeys(shown))


def _toolchain() -> str:
    """A digest of the settings that make reads, and of the tools' own files."""
    folder = Path(cmdstanpy.cmdstan_path())
    settings = {name: v for name, v in os.environ.items() if _BUILD_SETTING.fullmatch(name)}
    # CmdStan's makefiles include these two, and either may name the compiler.
    local = [folder / "make" / "local", Path.home() / ".config" / "stan" / "make.local"]
    texts = [file.read_text(errors="replace") for file in local if file.is_file()]
    named = [settings.get("CXX", ""), settings.get("MAKE", "")]
    named += re.findall(r"(?m)^\s*CXX\s*[:?]?=(.*)", "\n".join(texts))
    tools = ["make", "mingw32-make", "g++", "clang++", "ld", *" ".join(named).split()]
    files = [*map(Path, filter(None, map(shutil.which, tools))), *sorted(folder.glob("bin/stanc*"))]
    stamps = [(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in files if f.exists()]
    return _digest(sorted(settings.items()), texts, stamps)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]
