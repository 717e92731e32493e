"""A user's model in three files, whose workers can be made to die or hang in mid-task."""

from pathlib import Path

from tests.runs.specs import written

_MODEL = """
import seqstan
from mishaps import maybe_fail


class Mine(seqstan.Model):
    stan_file = "mine.stan"
    arm_counts = (1,)

    def simulate(self, parameters, patients, rng):
        return {"outcome": rng.normal(parameters["mean"], 1, size=patients.size)}

    def stan_data(self, patients):
        maybe_fail(patients)
        return {"N": patients.size, "outcome": patients["outcome"]}

    def delta(self, parameters):
        return parameters["mean"]

    def summaries(self, patients):
        return {"mean": patients["outcome"].mean()}
"""
_MISHAPS = """
import multiprocessing
import os
import time
import traceback
from pathlib import Path

import psutil

ORDERS = Path({orders!r})


def maybe_fail(patients):
    if multiprocessing.current_process().name == "MainProcess":
        return
    (ORDERS / f"worker-{{os.getpid()}}").touch()
    # Midway: the first analysis has been fitted, and this is a fit of the second.
    callers = [frame.f_code.co_name for frame, _ in traceback.walk_stack(None)]
    if patients.size < 10 or "fit_data_sets" not in callers:
        return
    try:
        (ORDERS / "die once").rename(ORDERS / "died")
    except OSError:
        pass
    else:
        psutil.Process().kill()
    if (ORDERS / "always die").exists():
        psutil.Process().kill()
    if (ORDERS / "hang").exists():
        (ORDERS / "hung").touch()
        time.sleep(600)
"""
_STAN = """
data { int N; vector[N] outcome; }
parameters { real mean; }
model { mean ~ normal(0, 10); outcome ~ normal(mean, 1); }
generated quantities {
  real delta = mean;
  real draw = mean + 1;  // also the name of an axis in ArviZ
  vector[2] pair = [mean, -mean]';
}
"""
SPEC = {
    "model": {"file": "mine.py"},
    "hypothesis": {"lower": 0.0},
    "analyses": {"sizes": [5, 10]},
    "scenarios": {"null": {"mean": 0.0}, "alternative": {"mean": 0.7}},
    "success": {"thresholds": [0.99, 0.95]},
    "simulation": {"engine": "embedded", "method": "mcmc", "trials": 24, "draws": 500},
}


class OwnModel:
    """`orders` holds the files that tell workers what to do, and in which they leave their ids."""

    def __init__(self, root: Path):
        self.folder, self.orders = root / "my model", root / "orders"
        self.folder.mkdir()
        self.orders.mkdir()
        mishaps = _MISHAPS.format(orders=str(self.orders))
        for name, text in {"mine.py": _MODEL, "mishaps.py": mishaps, "mine.stan": _STAN}.items():
            (self.folder / name).write_text(text, encoding="utf-8")
        self.spec = written(SPEC, self.folder)

    def order(self, what):
        (self.orders / what).touch()

    def happened(self, what):
        return (self.orders / what).exists()

    @property
    def workers(self):
        return {int(file.name.removeprefix("worker-")) for file in self.orders.glob("worker-*")}

    def disarm(self):
        for file in filter(Path.is_file, self.orders.iterdir()):
            file.unlink()
