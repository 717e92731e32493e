"""Kill runs at random moments, and check that each resumes to the folder of an unbroken one.

python -m scripts.interrupt SEED [CASE ...] [--kills 30] [--jobs 2]

A run is killed up to three times before it may finish. Every file must then match, byte for byte.
"""

import argparse
import random
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from scripts.markdown import header, row
from scripts.measuring import measure, start
from tests.runs.specs import differing

LOW_EFFORT = ("--set", "simulation.trials=2000", "--set", "simulation.training=0.1")
CASES = {
    "counts": ("evaluate", "scripts/one_arm.toml", "--n", 18),
    "design": ("design", "examples/normal.toml"),
    "sweep": ("sweep", "scripts/one_arm.toml", "--n", 18, "--vary", "hypothesis.lower=0.2,0.25"),
    "adaptive": ("evaluate", "examples/adaptive.toml", "--n", 30),
    "platform": ("evaluate", "examples/platform.toml", "--n", 20),
    "subgroups": ("evaluate", "examples/subgroups.toml", "--n", 60),
    "factorial": ("evaluate", "examples/factorial/factorial.toml", "--n", 100),
    "doses": ("evaluate", "examples/dose_response.toml", "--n", 50),
    "basket": ("evaluate", "examples/basket.toml", "--n", 20),
}
KILLS_PER_RUN = 3


def killed(command: tuple[object, ...], out: Path, delay: float, workers_too: bool) -> bool:
    """So long after the run has its folder. False if it had finished by then."""
    process = start(*command, "--out", out, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not out.exists() and process.poll() is None:
        time.sleep(0.01)
    with suppress(psutil.TimeoutExpired):
        if status := process.wait(delay) or process.returncode:
            raise subprocess.SubprocessError(f"{command} exited with {status} in {out}")
        return False
    workers = process.children(recursive=True)
    for member in [process, *workers * workers_too]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    return True


def differences(name: str, kills: int, jobs: int, rng: random.Random, folder: Path) -> list[str]:
    command = (*CASES[name], *LOW_EFFORT, "--jobs", jobs)
    out = folder / "run"  # the same for all, since a report names its folder
    whole = measure(*command, "--out", out).seconds
    unbroken = out.rename(folder / "unbroken")
    made, runs, wrong = 0, 0, []
    while made < kills:
        runs += 1
        # The moments are spread over the whole run, and each attempt goes on from the last one's.
        moments = sorted(rng.uniform(0, whole) for _ in range(min(KILLS_PER_RUN, kills - made)))
        for before, moment in zip([0, *moments], moments, strict=False):
            if not killed(command, out, moment - before, rng.random() < 0.5):
                break
            made += 1
        measure(*command, "--out", out)
        wrong += differing(out, unbroken)
        shutil.rmtree(out)
    row(name, made, runs, " ".join(wrong) or "none")
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("seed", type=int)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--kills", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    names, rng, failed = given.cases or list(CASES), random.Random(given.seed), False
    header("Case", "Kills", "Runs", "Files that differ")
    for number, name in enumerate(names):
        share = len(range(number, given.kills, len(names)))
        with tempfile.TemporaryDirectory() as scratch:
            failed |= bool(differences(name, share, given.jobs, rng, Path(scratch)))
    sys.exit(failed)
