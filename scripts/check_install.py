"""Install seqstan as a user would, away from the checkout, and design a trial with no compiler.

python -m scripts.check_install [wheel | git | lowest]

`lowest` is the wheel with each dependency at its lower bound, and with the newest of theirs.
"""

import argparse
import json
import os
import stat
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
# By the normal approximation, `init binomial` needs about 330 patients with one analysis.
_FINAL_SIZES = range(300, 400)
# What the design does not reach: opening a run, and each library that reads data.
_OPENING = """
import arviz, pandas, pyreadstat, seqstan
from seqstan.inputs.trial_data import read_covariates

assert len(seqstan.load("run").trials) and arviz.from_netcdf("run/draws/0.nc").posterior
frame = pandas.DataFrame({"age": [54.5, 61]})
frame.to_excel("a.xlsx"), frame.to_parquet("a.parquet"), pyreadstat.write_xport(frame, "a.xpt")
for name in ("a.xlsx", "a.parquet", "a.xpt"):
    assert read_covariates(name, ["age"])["age"].tolist() == [54.5, 61], name
"""


def output_of(*command: object, **settings: object) -> str:
    words = list(map(str, command))
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **settings).stdout


def requirement(source: str, python: Path, folder: Path) -> str:
    if source == "git":
        return f"git+{ROOT.as_uri()}"
    output_of(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    return str(next(folder.glob("*.whl")))


def lowest_versions() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [dependency.replace(">=", "==") for dependency in project["dependencies"]]


def listing(package: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in [package, *package.rglob("*")]}


def check(source: str, folder: Path) -> None:
    venv.create(folder / "environment", with_pip=True)
    programs = folder / "environment" / ("Scripts" if os.name == "nt" else "bin")
    python, command = programs / "python", programs / "seqstan"
    pins = ["--no-compile", *lowest_versions()] if source == "lowest" else []
    output_of(python, "-m", "pip", "install", "--quiet", *pins, requirement(source, python, folder))

    (work := folder / "my trial").mkdir()
    kept = {name: value for name, value in os.environ.items() if name == "SYSTEMROOT"}
    bare = {"PATH": str(programs), "HOME": str(folder), "USERPROFILE": str(folder), **kept}
    bare["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode") if pins else ""
    away = {"cwd": work, "env": bare}
    where = output_of(python, "-c", "import seqstan; print(seqstan.__path__[0])", **away)
    package = Path(where.strip())
    assert package.is_relative_to(folder.resolve()), f"{package} is not the installed copy"
    assert (package / "py.typed").is_file(), "py.typed is not shipped"
    for path in listing(package):
        path.chmod(path.stat().st_mode & ~_WRITABLE)
    before = listing(package)  # an administrator could write all the same

    assert "analyze" in output_of(command, "--help", **away)
    assert "--where" in output_of(command, "analyze", "--help", **away)
    refusal = subprocess.run([command, "design"], capture_output=True, text=True, **away)
    assert "Missing argument" in refusal.stderr, refusal.stderr
    output_of(command, "init", "binomial", **away)
    spec = next(work.glob("*.toml"))
    result = json.loads(output_of(command, "design", spec, "--out", "run", "--json", **away))
    assert result["engine"] == "embedded" and result["confirmed"], result
    assert result["sizes"][-1]["total"] in _FINAL_SIZES, result["sizes"]
    assert (work / "run" / "report.html").is_file(), "there is no report"
    output_of(python, "-c", _OPENING, **away)
    assert listing(package) == before, "the run wrote into the package's folder"
    print(f"Installed from {source}: n = {result['n']}, with {len(result['warnings'])} warnings.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", choices=["wheel", "git", "lowest"], default="wheel")
    chosen = parser.parse_args().source
    with tempfile.TemporaryDirectory() as scratch:
        check(chosen, Path(scratch))
