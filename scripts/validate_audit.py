"""How often the audit catches a bias planted in the surrogate, and how often it cries wolf.

python -m scripts.validate_audit [EXAMPLE ...] [--seeds N]

Each run trains at default settings with the bias in place, and audits the success thresholds. It
then takes the bias out, and audits again with other fits.
"""

import argparse
import sys
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from seqstan.planning.samples import focus_on
from threadpoolctl import threadpool_limits

from scripts.markdown import header, row
from scripts.validate_surrogate import EXAMPLES, SIZES
from seqstan.calibration.thresholds import calibrate
from seqstan.parallel.runner import Runner
from seqstan.planning.rules import rules_of
from seqstan.simulation.audit import audit_once
from seqstan.simulation.builder import Builder
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.simulator import Simulator
from seqstan.simulation.study import prepare_study
from seqstan.simulation.training import Trainer
from seqstan.surrogate.posterior import Surrogate

BIAS = 0.03


def one_run(name: str, seed: int, runner: Runner) -> tuple[bool, bool, float]:
    """Whether each audit raised an alarm, and the least bias that the first says it could see."""
    analyses = prepare_study(EXAMPLES / f"{name}.toml").spec.analyses.number
    success = {"thresholds": [*np.linspace(0.998, 0.99, analyses - 1), 0.975]}
    changes = {"success": success, "failure": None, "simulation.seed": seed}
    study = prepare_study(EXAMPLES / f"{name}.toml", changes)
    job = Job(study.spec, study.model, study.program, study.engine, SIZES[name])
    job, rules = replace(Simulator(job, runner).job, stream=2), rules_of(study.spec)
    builder = Builder(job, effort_for(job, "full"), runner, job.spec.calibrating_scenarios)
    trainer = Trainer(builder, (), focus_on(rules, calibrate(rules, {})))
    builder.generate(builder.whole_tasks(builder.effort.training_trials))
    sound, bias = Surrogate.__call__, BIAS * (-1) ** seed
    with patch.object(Surrogate, "__call__", lambda self, features: sound(self, features) + bias):
        trainer.explore()
        trainer.learn()
        planted = audit_once(trainer)
    alarms = [any(not entry["passed"] for entry in each) for each in (planted, audit_once(trainer))]
    return *alarms, min(entry["visible_bias"] for entry in planted)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=list(SIZES))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    header("Example", "Runs", "Caught", "False alarms", "Visible bias")
    runs = []
    for name in given.examples:
        with threadpool_limits(1):
            found = [one_run(name, seed + 1, Runner(given.jobs)) for seed in range(given.seeds)]
        caught, false, visible = np.array(found).T
        row(name, len(found), int(caught.sum()), int(false.sum()), f"{visible.max():.3f}")
        runs += found
    caught, false, _ = np.mean(runs, axis=0)
    sys.exit(bool(caught < 0.95 or false > 0.02))
