"""Running the seqstan command as a user does, with its time and memory measured from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parents[1]
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Measured:
    """`mebibytes` is the peak of the largest process. `temporary` counts files and folders.

    `cpu_seconds` are of all processes, and the main one has `main_share` of them.
    """

    seconds: float
    cpu_seconds: float
    main_share: float
    mebibytes: int
    most_temporary: int
    left_temporary: int
    output: str

    @property
    def result(self) -> dict[str, Any]:
        return json.loads(self.output)


def start(*arguments: object, checkout: Path = ROOT, **settings: Any) -> psutil.Popen:
    """Python looks in the working folder first, so the checkout's own code runs."""
    command = [sys.executable, "-m", "seqstan", *map(str, arguments)]
    environment = settings.pop("env", os.environ) | {"PYTHONPATH": str(checkout)}
    return psutil.Popen(command, cwd=checkout, env=environment, **settings)


def measure(*arguments: object, status: int = 0, checkout: Path = ROOT) -> Measured:
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryFile("w+") as output,
        tempfile.TemporaryFile("w+") as messages,
    ):
        environment = os.environ | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), folder)
        began, memory, temporary, cpu = time.perf_counter(), 0, 0, {}
        process = start(
            *arguments, checkout=checkout, stdout=output, stderr=messages, env=environment
        )
        while (found := _status(process)) is None:
            with suppress(psutil.Error, OSError):  # a worker or a file may go at any moment
                family = [process, *process.children(recursive=True)]
                memory = max(memory, *(member.memory_info().rss for member in family))
                cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
                temporary = max(temporary, _entries(folder))
        seconds = time.perf_counter() - began
        output.seek(0)
        messages.seek(0)
        if found != status:
            raise subprocess.SubprocessError(f"{arguments} exited with {found}:\n{messages.read()}")
        total = sum(cpu.values())
        times = (seconds, total, cpu[process.pid] / total if total else 1.0)
        return Measured(*times, memory // 2**20, temporary, _entries(folder), output.read())


def _status(process: psutil.Popen) -> int | None:
    with suppress(psutil.TimeoutExpired):
        return process.wait(_POLL_SECONDS)
    return None


def _entries(folder: str) -> int:
    return sum(1 for _ in Path(folder).rglob("*"))
