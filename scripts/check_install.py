"""Install seqstan as a user would, away from the checkout, and design a trial with no compiler.

python -m scripts.check_install [wheel | git]
"""

import argparse
import json
import os
import stat
import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
# By the normal approximation, `init binomial` needs about 330 patients with one analysis.
_FINAL_SIZES = range(300, 400)


def output_of(*command: object, **settings: object) -> str:
    words = list(map(str, command))
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **settings).stdout


def requirement(source: str, python: Path, folder: Path) -> str:
    if source == "git":
        return f"git+{ROOT.as_uri()}"
    output_of(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    return str(next(folder.glob("*.whl")))


def listing(package: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in [package, *package.rglob("*")]}


def check(source: str, folder: Path) -> None:
    venv.create(folder / "environment", with_pip=True)
    programs = folder / "environment" / ("Scripts" if os.name == "nt" else "bin")
    python, command = programs / "python", programs / "seqstan"
    output_of(python, "-m", "pip", "install", "--quiet", requirement(source, python, folder))

    (work := folder / "my trial").mkdir()
    kept = {name: value for name, value in os.environ.items() if name == "SYSTEMROOT"}
    bare = {"PATH": str(programs), "HOME": str(folder), "USERPROFILE": str(folder), **kept}
    away = {"cwd": work, "env": bare}
    where = output_of(python, "-c", "import seqstan; print(seqstan.__path__[0])", **away)
    package = Path(where.strip())
    assert package.is_relative_to(folder.resolve()), f"{package} is not the installed copy"
    assert (package / "py.typed").is_file(), "py.typed is not shipped"
    for path in listing(package):
        path.chmod(path.stat().st_mode & ~_WRITABLE)
    before = listing(package)  # an administrator could write all the same

    output_of(command, "init", "binomial", **away)
    spec = next(work.glob("*.toml"))
    result = json.loads(output_of(command, "design", spec, "--out", "run", "--json", **away))
    assert result["engine"] == "embedded" and result["confirmed"], result
    assert result["sizes"][-1]["total"] in _FINAL_SIZES, result["sizes"]
    assert (work / "run" / "report.html").is_file(), "there is no report"
    assert listing(package) == before, "the run wrote into the package's folder"
    print(f"Installed from {source}: n = {result['n']}, with {len(result['warnings'])} warnings.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", choices=["wheel", "git"], default="wheel")
    chosen = parser.parse_args().source
    with tempfile.TemporaryDirectory() as scratch:
        check(chosen, Path(scratch))
