"""What wrote the folder first_release, with seqstan 0.1.0: run it from a copy of its `sources`.

That folder stands for what users have kept, so never write it again. The script works only with
that release, but tests take its specs.
"""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

import seqstan

LIGHT = {"engine": "embedded", "trials": 300, "draws": 500, "training": 0.1}
GAIN = {
    "title": "One arm's gain",
    "model": {"file": "gain.py"},
    "hypothesis": {"lower": 0.0},
    "analyses": {"spacing": [1, 2]},
    "scenarios": {"null": {"gain": 0.0}, "alternative": {"gain": 0.5}},
    "success": {"alpha": [0.03, 0.1]},
    "search": {"power": 0.8, "anchors": [8, 14]},
    "simulation": LIGHT,
}
SURVIVAL = {
    "title": "Overall survival",
    "model": {"name": "weibull"},
    "hypothesis": {"upper": 1.0},
    "analyses": {"count": "events", "spacing": [1, 2]},
    "accrual": {"patients_per_event": 1.5, "duration": 24},
    "scenarios": {
        name: {"control_median": 12, "shape": 1.2, "hazard_ratio": ratio}
        for name, ratio in (("null", 1.0), ("alternative", 0.5))
    },
    "success": {"alpha": [0.03, 0.1]},
    "failure": {"on": "predictive", "beta": [0.05]},
    "search": {"power": 0.8, "anchors": [16, 28]},
    "simulation": LIGHT | {"futures": 20},
}
COUNTS = {
    "title": "A few patients",
    "model": {"name": "binomial", "arms": 1},
    "hypothesis": {"lower": 0.3},
    "analyses": {"spacing": [1, 2]},
    "scenarios": {"null": {"treatment": 0.3}, "alternative": {"treatment": 0.7}},
    "success": {"alpha": [0.05, 0.1]},
    "search": {"power": 0.8, "anchors": [4, 7]},
    "simulation": LIGHT | {"method": "mcmc"},
}
RELAPSE = {
    "title": "Time to relapse",
    "hypothesis": {"upper": 0.0},
    "analyses": {"sizes": [20]},
    "accrual": {"duration": 12, "follow_up": 24},
    "scenarios": {"alternative": {"log_rate": 0.0, "delta": -1.0}},
    "success": {"thresholds": 0.9},
    "simulation": {"engine": "embedded", "method": "mcmc", "trials": 10, "draws": 500},
}

if __name__ == "__main__":
    from seqstan.interim import effort
    from seqstan.simulation import ledger

    out = Path(sys.argv[1])
    ledger.KEPT_FITS_PER_ANALYSIS = 1
    seqstan.design(GAIN, out=out / "own_model", jobs=1)
    seqstan.design(SURVIVAL, out=out / "survival", jobs=1)
    # The last value is not valid, and is kept with its error.
    seqstan.sweep(COUNTS, {"search.power": [0.8, 0.9, 1.5]}, out=out / "sweep", jobs=1)

    # One class as an object: from a module, from the running script, and from a notebook's cell.
    code, script = Path("relapse.py").read_text(encoding="utf-8"), sys.modules["__main__"]
    for origin, name, file in [
        ("module", "relapse", "relapse.py"),
        ("script", "__main__", "relapse.py"),
        ("notebook", "__main__", None),
    ]:
        module = sys.modules[name] = type(sys)(name)
        if file:
            module.__file__ = str(Path(file).absolute())
        exec(compile(code, getattr(module, "__file__", "<cell>"), "exec"), vars(module))
        spec = RELAPSE | {"model": {"object": module.Relapse(prior_sd=2.0)}}
        seqstan.evaluate(spec, out=out / f"object_from_{origin}", jobs=1)
        sys.modules["__main__"] = script

    usual = effort.effort_for
    effort.effort_for = lambda job: replace(usual(job), runs=(2, 2), run_draws=500)
    data = pd.read_csv("interim.csv")
    seqstan.analyze(out / "survival", data, out=out / "analyses", jobs=1)
    for needless in [*out.rglob("cache"), *out.rglob(".lock"), *out.rglob("report.html")]:
        shutil.rmtree(needless) if needless.is_dir() else needless.unlink()
