"""The cheapest specs that still take every step of a run, and ways to compare runs."""

from pathlib import Path

import tomli_w

QUIET = {"jobs": 1, "progress": False}
# One arm of a few patients has so few outcomes that fitting each takes a moment.
COUNTS = {
    "title": "A few patients",
    "model": {"name": "binomial", "arms": 1},
    "hypothesis": {"lower": 0.3},
    "analyses": {"spacing": [1, 2]},
    "scenarios": {"null": {"treatment": 0.3}, "alternative": {"treatment": 0.7}},
    "success": {"alpha": [0.05, 0.1]},
    "failure": {"on": "predictive", "beta": [0.1]},
    "search": {"power": 0.8, "anchors": [4, 7]},
    "simulation": {
        "engine": "embedded",
        "method": "mcmc",
        "trials": 400,
        "draws": 500,
        "futures": 20,
    },
}
FIXED = {key: value for key, value in COUNTS.items() if key not in ("failure", "search")} | {
    "analyses": {"sizes": [2, 4]},
    "success": {"thresholds": [0.95, 0.9]},
}
# Here the surrogate chooses each round of fits from the results of the last.
SMOOTH = {
    "title": "One normal arm",
    "model": {"name": "normal", "arms": 1, "sd": 1.0},
    "hypothesis": {"lower": 0.0},
    "analyses": {"spacing": [1, 2]},
    "scenarios": {"null": {"treatment": 0.0}, "alternative": {"treatment": 0.25}},
    "success": {"alpha": [0.02, 0.1]},
    "search": {"power": 0.8, "anchors": [30, 50]},
    "simulation": {"engine": "embedded", "trials": 2000, "draws": 500, "training": 0.1},
}


def written(spec, folder: Path) -> Path:
    path = folder / "trial.toml"
    path.write_text(tomli_w.dumps(spec), encoding="utf-8")
    return path


def contents(folder: Path) -> dict[str, bytes]:
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def differing(folder: Path, other: Path) -> list[str]:
    """The files that the two folders do not share, byte for byte."""
    ours, theirs = contents(folder), contents(other)
    return sorted(name for name in ours.keys() | theirs if ours.get(name) != theirs.get(name))
