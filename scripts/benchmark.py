"""Speed and memory, as the tables of docs/performance.md. Run it on an idle machine.

python -m scripts.benchmark                      the headline designs, beside release 0.2
python -m scripts.benchmark designs [CASE ...] [--alone] [--jobs N] [--engine cmdstan]
python -m scripts.benchmark scaling [jobs fits trials patients files]
python -m scripts.benchmark latency
python -m scripts.benchmark plain

A case is a spec under examples/ or scripts/, without its ending. --alone leaves out release 0.2,
which is otherwise taken from git. Its ratio is of processor time.
"""

import argparse
import compileall
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from timeit import timeit
from typing import Any

from scipy.special import ndtr

import seqstan
from scripts.markdown import header, row
from scripts.measuring import ROOT, Measured, measure
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.nested_cost import estimate_nested
from seqstan.simulation.progress import duration
from seqstan.simulation.study import prepare_study
from tests.binomial_designs import EXAMPLES, example, true_probabilities
from tests.platforms.plain import NormalOutcomes
from tests.platforms.plain import platform as plain_platform
from tests.platforms.references import FAILURE_Z, four_arms
from tests.subgroups.plain import factorial as plain_factorial

RELEASE = "b88762f"
HEADLINE = ["mpox_d1", "one_arm", "normal", "ordinal", "quality_limit", "linear"]
HEADLINE += [
    "logistic",
    "negative_binomial",
    "weibull",
    "mpox_time_to_event",
    "hierarchical/centres",
]
HEADLINE += ["own_models/sites", "repeated_measures", "early_reading/early_reading", "goldilocks"]
HEADLINE += ["performance_goal", "several_arms", "adaptive", "oncology", "clusters"]
HEADLINE += ["dose_response", "basket", "platform", "subgroups", "factorial/factorial"]
JOBS = 2
MCMC_SIMULATIONS = 4  # two anchors, the refining run and the confirming run
WEIBULL = ["--n", 100, "--set", "success={thresholds = [0.998, 0.99, 0.978]}"]
WEIBULL += ["--set", 'failure={on = "predictive", thresholds = 0.05}']


def spec_of(name: str, checkout: Path = ROOT) -> Path | None:
    places = (checkout / folder / f"{name}.toml" for folder in ("examples", "scripts"))
    return next(filter(Path.is_file, places), None)


def run(
    verb: str, name: str, out: Path, *flags: object, jobs: int = JOBS, checkout: Path = ROOT
) -> Measured:
    words = (verb, spec_of(name, checkout), "--out", out, "--jobs", jobs, "--json", *flags)
    return measure(*words, checkout=checkout)


def release(folder: Path) -> Path:
    archive = folder / "release.zip"
    subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, checkout := folder / "release")
    compileall.compile_dir(checkout / "seqstan", quiet=1)
    return checkout


def mcmc_seconds(name: str, n: int, engine: str) -> float:
    """At the paper's R = 10,000 and M = 1,000, scaled up from a timed sample."""
    changes = {"simulation.method": "mcmc", "simulation.engine": engine}
    study = prepare_study(spec_of(name), changes)
    job = Job(study.spec, study.model, study.program, study.engine, n)
    work = (["null", "alternative"], effort_for(job, "full"), study.spec.predictive_analyses)
    return MCMC_SIMULATIONS * estimate_nested(job, *work)[1] / JOBS


def designs(names: list[str], engine: str, folder: Path, earlier: Path | None, jobs: int) -> None:
    """Without the curve over control values."""
    costs = ("Seconds", "CPU seconds", "Main process", "Stan fits", "Peak MiB", "Folder MB")
    errors, drafted = "SEs: type I error, power", ("Draft's n", "Draft's CPU seconds")
    then = ("0.2, CPU seconds", "0.2, SEs", "Times as fast")
    header("Case", "n", *costs, errors, *drafted, *then, '"mcmc"', "Warnings")
    notes, flags = [], ("--set", f"simulation.engine={engine}", "--set", "simulation.drift=false")
    ratios = []
    for name in names or HEADLINE:
        found = run("design", name, folder / name, *flags, jobs=jobs)
        draft = run("design", name, folder / "drafts" / name, *flags, "--draft", jobs=1)
        result, before = found.result, ("", "", "")
        if earlier and spec_of(name, earlier):
            old = run("design", name, earlier / "runs" / name, *flags, jobs=jobs, checkout=earlier)
            ratios.append(old.cpu_seconds / found.cpu_seconds)
            before = (f"{old.cpu_seconds:.0f}", standard_errors(old.result), f"{ratios[-1]:.2f}")
        times = (f"{found.seconds:.0f}", round(found.cpu_seconds), f"{found.main_share:.0%}")
        size = sum(file.stat().st_size for file in (folder / name).rglob("*")) / 1e6
        cost = (*times, f"{result['stan_fits']:,}", found.mebibytes, f"{size:.0f}")
        own = (standard_errors(result), draft.result["n"], f"{draft.cpu_seconds:.1f}")
        nested = duration(mcmc_seconds(name, result["n"], engine))
        row(name, result["n"], *cost, *own, *before, nested, len(result["warnings"]))
        if name == "mpox_d1":
            truth = true_probabilities(example(name), result)
            alpha = truth["null"]["success_without_failure_rule"][-1]
            power, failure = truth["alternative"]["success"][-1], truth["alternative"]["failure"]
            notes.append(
                f"\nD1's true type I error is {alpha:.4f}, its power {power:.4f}, and its early "
                f"failure under H1 {failure[0]:.4f} and {failure[1]:.4f}."
            )
    if ratios:
        notes.append(f"\nThe ratios have a geometric mean of {geometric_mean(ratios):.2f}.")
    print(*notes, sep="")


def standard_errors(result: dict[str, Any]) -> str:
    null, alternative = (result["scenarios"][name] for name in ("null", "alternative"))
    return f"{null['success_without_failure_rule_se'][-1]:.5f}, {alternative['success_se'][-1]:.4f}"


def scaling(parts: list[str], engine: str, folder: Path) -> None:
    def weibull(label: str, *flags: object, jobs: int = JOBS) -> Measured:
        return run("evaluate", "weibull", folder / label, *WEIBULL, *flags, jobs=jobs)

    def trials(count: int) -> Measured:
        flags = ("--n", 156, "--set", f"simulation.trials={count}")
        return run("evaluate", "mpox_d1", folder / f"trials-{count}", *flags)

    few = ("--set", "simulation.trials=10000")
    nested = ("--set", 'simulation={method = "mcmc", trials = 1500}')
    nested += ("--set", 'failure={on = "posterior", thresholds = 0.3}')
    pairs = {
        "jobs": (
            "The Weibull design: two jobs, then one",
            lambda: [run("design", "weibull", folder / f"jobs-{j}", jobs=j) for j in (2, 1)],
        ),
        "fits": (
            '"mcmc", Weibull, 1,500 trials: two jobs, then one',
            lambda: [weibull(f"fits-{jobs}", *nested, jobs=jobs) for jobs in (2, 1)],
        ),
        "trials": (
            "D1: 500,000 trials, then 5,000,000",
            lambda: [trials(500_000), trials(5_000_000)],
        ),
        "patients": (
            "Weibull, 10,000 trials: n = 100, then 1,000",
            lambda: [weibull(f"n-{n}", *few, "--n", n) for n in (100, 1000)],
        ),
    }
    header("Comparison", "Seconds", "Ratio", "Peak MiB")
    for part, (label, both) in pairs.items():
        if part in parts or not parts:
            first, second = both()
            seconds = f"{first.seconds:.0f}, {second.seconds:.0f}"
            memory = f"{first.mebibytes}, {second.mebibytes}"
            row(label, seconds, f"{second.seconds / first.seconds:.2f}", memory)
    if "files" in parts or not parts:
        effort = f'{{method = "mcmc", engine = "{engine}", trials = 5000, draws = 500}}'
        changes = (f"simulation={effort}", "analyses={sizes = [50]}", "success={thresholds = 0.9}")
        flags = [word for change in changes for word in ("--set", change)]
        found = run("evaluate", "normal", folder / "files", "--unset", "failure", *flags)
        print(
            f"\nOver {found.result['stan_fits']:,} fits the temporary folder held at most "
            f"{found.most_temporary} entries, and {found.left_temporary} at the end."
        )


def latency(_: list[str], engine: str, folder: Path) -> None:
    spec, stored = EXAMPLES / "mpox_d1.toml", folder / "mpox_d1"
    run("design", "mpox_d1", stored, "--set", f"simulation.engine={engine}")
    header("Command", "Seconds")
    row("`--help`", f"{measure('--help').seconds:.1f}")
    for mistake in ("search.powr=0.8", "scenarios.null.treatment=0.75"):
        refused = measure("design", spec, "--set", mistake, status=2)
        row(f"Refusing `{mistake}`", f"{refused.seconds:.1f}")
    with tempfile.TemporaryDirectory() as out:
        found = measure("recalibrate", stored, "--set", "search.power=0.9", "--out", out, "--json")
    row(f"`recalibrate` to power 0.9, {found.result['stan_fits']} fits", f"{found.seconds:.1f}")


def plain(_: list[str], engine: str, folder: Path) -> None:
    """`evaluate` beside the tests' plain trials, which have no Stan fit and no check."""
    trials, success = 200_000, [0.999, 0.99, 0.977]
    fixed = {"success": {"thresholds": success}, "scenarios.null": None}
    fixed |= {"simulation.trials": trials, "simulation.engine": engine, "failure.binding": True}
    platform = {"most_open": 2, "judge": NormalOutcomes("concurrent"), "trials": trials}
    cases = {
        "A platform of four arms, with normal outcomes": (
            (four_arms("concurrent"), None),
            lambda: plain_platform([0.35, 0, 0, 0.35, 0], 50, success, ndtr(FAILURE_Z), **platform),
        ),
        "The factorial example, a logistic regression": (
            (spec_of("factorial/factorial"), 240),
            lambda: plain_factorial(0.3, [0.6, 1], 240, success, [0.3, 0.6], trials),
        ),
    }
    header("Design", "Trials", "seqstan, CPU seconds", "Plain NumPy", "Ratio")
    for label, ((spec, n), script) in cases.items():
        ours = partial(seqstan.evaluate, spec, fixed, n=n, jobs=1, progress=False)
        seconds = [timeit(work, timer=time.process_time, number=1) for work in (ours, script)]
        row(label, f"{trials:,}", *(f"{s:.1f}" for s in (*seconds, seconds[0] / seconds[1])))


OTHER_PARTS = {"scaling": scaling, "latency": latency, "plain": plain}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["designs", *OTHER_PARTS], default="designs")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jobs", type=int, default=JOBS, help="for the designs")
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--engine", choices=["embedded", "cmdstan"], default="embedded")
    parser.add_argument("--keep", type=Path, help="an empty folder for the runs")
    given = parser.parse_args()
    if given.part == "designs" and (unknown := [n for n in given.names if not spec_of(n)]):
        parser.error(f"neither examples/ nor scripts/ has {unknown[0]}.toml")
    compileall.compile_dir(ROOT / "seqstan", quiet=1)  # as installing does
    with tempfile.TemporaryDirectory() as scratch:
        settings = (given.names, given.engine, (given.keep or Path(scratch)).resolve())
        if given.part == "designs":
            designs(*settings, None if given.alone else release(Path(scratch)), given.jobs)
        else:
            OTHER_PARTS[given.part](*settings)
