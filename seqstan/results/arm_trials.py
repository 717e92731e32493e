"""The large parts of a result with several arms: its table of trials, and its kept draws."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from seqstan.results.draws import KeptFits
from seqstan.results.trial_frames import as_frame
from seqstan.results.trials import kept_fits
from seqstan.simulation.arm_trials import ArmSimulation, ArmTrials
from seqstan.simulation.base import Simulation
from seqstan.spec.arms import CONTROL

if TYPE_CHECKING:
    import pandas as pd


class ArmParts:
    def __init__(self, simulations: list[ArmSimulation], every_draw: bool) -> None:
        self._simulations, self._every_draw = simulations, every_draw

    def simulations(self) -> list[Simulation]:
        """None can serve another design."""
        return []

    def draws(self) -> KeptFits:
        return kept_fits(self._simulations, self._every_draw)

    def trials(self) -> "pd.DataFrame":
        return as_frame(self.pieces())

    def pieces(self) -> Iterator[dict[str, Any]]:
        """The confirming trials: a row for each arm that is in its trial at an analysis."""
        simulation = [each for each in self._simulations if each.scenarios][-1]
        for name, trials in simulation.scenarios.items():
            for t in range(len(trials.measures)):
                for arm in simulation.arms:
                    columns = _columns(trials, simulation.arms, arm, t)
                    yield {"scenario": name, "n": np.int32(simulation.n), **columns}


def _columns(trials: ArmTrials, arms: tuple[str, ...], arm: str, t: int) -> dict[str, Any]:
    place, compared = arms.index(arm), [each for each in arms if each != CONTROL]
    rows = np.flatnonzero((trials.left[:, place] >= t) & (trials.ended >= t))
    leaves, succeeded = trials.left[rows, place] == t, trials.succeeded[rows, place]
    absent, measures = np.float32(np.nan), trials.measures[t]
    return {
        "trial": rows.astype(np.int32),
        "analysis": np.int8(t + 1),
        "arm": arm,
        "confirming": True,
        "delta": trials.deltas[rows, compared.index(arm)] if arm in compared else np.nan,
        **{
            f"{statistic}_probability": ndtr(each[t][rows, place]) if t in each else absent
            for statistic, each in sorted(trials.probits.items())
        },
        "succeeded": leaves & succeeded,
        "dropped": leaves & ~succeeded,
        "patients": measures[arm][rows],
        **{key: values[rows] for key, values in measures.items() if key not in arms},
    }
