"""What wrote the folder second_release, with seqstan 0.2.0: run it from a copy of its `sources`.

That folder stands for what users have kept, so never write it again. The script works only with
that release. runs.tar.xz has the runs and the records of analyses, and answers.json what that
release made of the runs.
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

import seqstan

QUIET = {"jobs": 1, "progress": False}
LIGHT = {"engine": "embedded", "trials": 300, "futures": 20, "training": 0.1}
SUPERIOR = {"hypothesis": {"lower": 0.0}, "simulation": LIGHT}
TABLES = ["decision_table", "operating_characteristics", "scenario_table", "boundary_table"]
TABLES += ["arm_table", "drift_table", "curves"]
# For the runs that this release can recalibrate without new trials.
CHANGES = {
    "two_arms": {"search.power": 0.88},
    "goldilocks": {"search.power": 0.75},
    "survival": {"search.power": 0.88, "success.alpha": [0.03, 0.06]},
}


def scenarios(null, alternative, **both):
    return {"null": both | null, "alternative": both | alternative}


SPECS = {
    "two_arms": {
        "title": "Borrowing for the control arm",
        "model": {"name": "binomial"},
        "priors": {"control": "0.6 * beta(9, 21) + 0.4 * beta(1, 1)"},
        "hypothesis": {"lower": 0.0},
        "analyses": {"spacing": [1, 2], "allocation": ["2:1", "1:1"]},
        "scenarios": scenarios({"treatment": 0.3}, {"treatment": 0.6}, control=0.3),
        "success": {"alpha": [0.02, 0.05]},
        "failure": {"on": "predictive", "beta": [0.05]},
        "search": {"power": 0.8, "anchors": [20, 36]},
        "simulation": LIGHT | {"drift": [0.2, 0.4]},
    },
    "two_named_arms": SUPERIOR
    | {
        "title": "Two arms, given by name",
        "model": {"name": "binomial", "arms": ["treatment", "control"]},
        "analyses": {"sizes": [30, 60]},
        "scenarios": scenarios({"treatment": 0.3}, {"treatment": 0.6}, control=0.3),
        "success": {"alpha": [0.02, 0.05]},
        "failure": {"thresholds": 0.3},
    },
    "doses": SUPERIOR
    | {
        "title": "Two doses against a control",
        "model": {"name": "binomial", "arms": ["low", "high", "control"]},
        "analyses": {"spacing": [1, 2]},
        "scenarios": scenarios({"low": 0.3, "high": 0.3}, {"low": 0.45, "high": 0.6}, control=0.3),
        "success": {"alpha": [0.02, 0.05]},
        "failure": {"on": "predictive", "thresholds": 0.1},
        "search": {"power": 0.8, "anchors": [45, 66]},
    },
    "best": {
        "title": "The best of three, with adaptive allocation",
        "model": {"name": "binomial", "arms": ["first", "second", "third"]},
        "hypothesis": {"best": "highest"},
        "analyses": {"sizes": [36, 72], "adaptive": {"power": 0.5, "least": 0.15}},
        "scenarios": scenarios({"third": 0.3}, {"third": 0.6}, first=0.3, second=0.3),
        "success": {"alpha": [0.03, 0.1]},
        "failure": {"thresholds": 0.03},
        "simulation": LIGHT,
    },
    "goldilocks": {
        "title": "One arm, with the Goldilocks rule",
        "model": {"name": "binomial", "arms": 1},
        "hypothesis": {"lower": 0.3},
        "analyses": {"spacing": [1, 2]},
        "accrual": {"rate": 2, "delay": 3},
        "scenarios": scenarios({"treatment": 0.3}, {"treatment": 0.55}),
        "success": {
            "on": "predictive",
            "stops": "enrolment",
            "thresholds": [0.9, 0.95],
            "alpha": 0.05,
        },
        "failure": {"on": "predictive", "thresholds": 0.05},
        "search": {"power": 0.8, "anchors": [10, 16]},
        "simulation": LIGHT,
    },
    "criteria": SUPERIOR
    | {
        "title": "Significance and relevance",
        "model": {"name": "normal", "sd": 1.0},
        "analyses": {"sizes": [30, 60]},
        "scenarios": scenarios({"effect": 0.0}, {"effect": 0.7}, control=0.0),
        "success": {"thresholds": 0.975, "and": [{"lower": 0.55, "thresholds": 0.45}]},
        "failure": {"lower": 0.4, "thresholds": 0.1, "at_last": True},
    },
    "survival": {
        "title": "Overall survival",
        "model": {"name": "weibull"},
        "hypothesis": {"upper": 1.0},
        "analyses": {"count": "events", "spacing": [1, 2]},
        "accrual": {"patients_per_event": 1.5, "duration": 24},
        "scenarios": scenarios(
            {"hazard_ratio": 1.0}, {"hazard_ratio": 0.5}, control_median=12, shape=1.2
        ),
        "success": {"alpha": [0.02, 0.05]},
        "failure": {"beta": [0.05]},
        "search": {"power": 0.8, "anchors": [20, 36]},
        "simulation": LIGHT,
    },
    "visits": SUPERIOR
    | {
        "title": "A response with an early reading",
        "model": {"file": "early_reading.py", "visits": [1, 6]},
        "analyses": {"sizes": [40, 80]},
        "accrual": {"rate": 2},
        "scenarios": scenarios(
            {"treatment": 0.3}, {"treatment": 0.6}, control=0.3, sensitivity=0.85, specificity=0.85
        ),
        "success": {"alpha": [0.02, 0.05]},
        "failure": {"on": "predictive", "beta": [0.05]},
    },
}


def write_runs(folder):
    from seqstan.simulation import builder

    builder.KEPT_FITS_PER_ANALYSIS = 1  # to keep the archive small
    for name, spec in SPECS.items():
        verb = seqstan.design if "search" in spec else seqstan.evaluate
        verb(spec, out=folder / name, **QUIET)


def answers_of(folder, name):
    """The run's tables and draws as loaded, its first analysis, and its recalibration."""
    run = seqstan.load(folder / name)
    model = SPECS[name]["model"].get("file")
    analysis = seqstan.analyze(run, f"{name}.csv", analysis=1, model=model, **QUIET)
    answers = {
        "tables": {table: getattr(run, table).to_dict("list") for table in TABLES},
        "mean_deltas": [float(fit.posterior["delta"].mean()) for fit in run.draws],
        "analysis": analysis.to_dict(),
    }
    if name in CHANGES:
        again = seqstan.recalibrate(run, CHANGES[name], **QUIET)
        answers["changes"] = CHANGES[name]
        answers["recalibrated"] = {key: again[key] for key in ("n", "success", "failure")}
    return answers


def last_visits_analysis(folder):
    model = SPECS["visits"]["model"]["file"]
    return seqstan.analyze(folder / "visits", "visits_last.csv", model=model, **QUIET).to_dict()


def write_records(folder):
    from seqstan.interim import probabilities

    probabilities._DRAWS = 1000  # to keep the archive small
    for name in ("two_arms", "doses"):
        out = folder / "analyses" / name
        seqstan.analyze(folder / name, f"{name}.csv", analysis=1, out=out, **QUIET)


def pack(folder, out):
    """As one archive, which halves their size."""

    def anonymous(entry):
        needless = Path(entry.name).name in ("cache", ".lock", "report.html")
        entry.uid, entry.gid, entry.uname, entry.gname, entry.mtime = 0, 0, "", "", 0
        return None if needless else entry

    with tarfile.open(out / "runs.tar.xz", "w:xz") as archive:
        archive.add(folder, ".", filter=anonymous)


def write_answers_and_archive(folder, out):
    answers = {name: answers_of(folder, name) for name in SPECS}
    answers["visits"]["last_analysis"] = last_visits_analysis(folder)
    (out / "answers.json").write_text(json.dumps(answers), encoding="utf-8")
    write_records(folder)
    pack(folder, out)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_runs(Path(scratch))
        write_answers_and_archive(Path(scratch), Path(sys.argv[1]))
