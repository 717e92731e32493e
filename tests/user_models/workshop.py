"""The files of `init custom`, edited as a user might edit them."""

from pathlib import Path

import numpy as np

from seqstan.models.shared.scenarios import draw_parameters
from seqstan.simulation.study import prepare_study
from seqstan.verbs.init import init


class Workshop:
    def __init__(self, folder: Path):
        self.folder = folder / "my trial (é)"
        self.spec, self.python, self.stan = init("custom", self.folder)

    def edit(self, file, old, new):
        text = file.read_text(encoding="utf-8")
        assert old in text
        file.write_text(text.replace(old, new), encoding="utf-8")

    def place(self, file, words):
        """How a message should point at the first line with these words."""
        lines = file.read_text(encoding="utf-8").splitlines()
        return f"{file}, line {next(i for i, line in enumerate(lines, 1) if words in line)}"

    def load(self, overrides=None):
        study = prepare_study(self.spec, overrides)
        return study.spec, study.model, study.program


def last_look(spec, model, trials=3):
    rng = np.random.default_rng(5)
    parameters = draw_parameters(model, spec.scenarios["alternative"], trials, rng)
    return model.course(spec, 20).run(parameters, trials, rng)[-1].patients
