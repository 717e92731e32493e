"""A result's simulations, as the rows of its table of trials and as its kept draws."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, ndtr
from threadpoolctl import threadpool_limits

from seqstan.calibration.loop import is_alone
from seqstan.calibration.policy import BEST, FOLLOWED, POOLED, ScenarioRun
from seqstan.calibration.trials import of_trials
from seqstan.results.draws import KeptFits, grouped
from seqstan.results.kept import confirming_of, kept
from seqstan.results.records import DesignRecord
from seqstan.results.trial_frames import Piece, as_frame
from seqstan.simulation.base import SimulatedTrials, Simulation
from seqstan.simulation.policies import policy_of, thresholds_of
from seqstan.simulation.samples import sample_of, statuses_of
from seqstan.spec import Spec
from seqstan.surrogate.settings import PREDICTIONS, Statistic

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 500_000


class InMemory:
    """The large parts of a result that has just been made."""

    def __init__(
        self,
        simulated: list[SimulatedTrials],
        summary: DesignRecord,
        spec: Spec,
        every_draw: bool,
        inherited: Sequence[Simulation] = (),
    ) -> None:
        self._simulated, self._summary, self._spec = simulated, summary, spec
        self._every_draw, self._inherited = every_draw, inherited

    @cached_property
    def _kept(self) -> list[SimulatedTrials]:
        with threadpool_limits(1):  # a folder must not depend on the number of cores
            return kept(self._simulated, self._summary, self._inherited)

    @property
    def steered(self) -> bool:
        """Whether the confirming trials advanced, so that `simulations` do not give their table."""
        confirming = confirming_of(self._simulated)
        return bool(confirming and confirming.steered)

    def simulations(self) -> list[Simulation]:
        """The simulations that can serve another design, as a folder keeps them."""
        return [group for each in self._kept for group in each.groups]

    def pieces(self) -> Iterator[Piece]:
        simulated = self._simulated if self.steered else self._kept
        return trial_pieces(simulated, self._summary, self._spec)

    def trials(self) -> "pd.DataFrame":
        return as_frame(self.pieces())

    def draws(self) -> KeptFits:
        return kept_fits(self._simulated, self._every_draw)


def trial_pieces(
    simulated: Sequence[SimulatedTrials], summary: DesignRecord, spec: Spec
) -> Iterator[Piece]:
    """The table of trials, from the most precise simulation at each n, and the last to confirm."""
    ranked = sorted(simulated, key=lambda s: (s.precision == "full", s.stream))
    best = {s.n: s for s in ranked if s.precision != "pilot" and s.groups}
    if spec.named_arms or spec.subgroups:
        return _by_arm(best[min(best, key=lambda n: abs(n - summary["n"]))], summary, spec)
    return _by_trial({n: each.groups[0] for n, each in best.items()}, summary)


def _by_arm(simulated: SimulatedTrials, summary: DesignRecord, spec: Spec) -> Iterator[Piece]:
    """A row for each arm that is in its trial at an analysis, under the design's thresholds."""
    policy, thresholds, arms = policy_of(spec), thresholds_of(summary), summary["model"]["arms"]
    for name in (name for name in spec.scenarios if name in simulated.scenarios):
        run, measures = ScenarioRun(name), simulated.scenarios[name].measures
        status, trials = (
            statuses_of(simulated, policy, thresholds, [run])[run],
            sample_of(simulated, None, [name])[name],
        )
        logits = {
            **trials.posteriors,
            **(trials.predictions(thresholds.final) if trials.predictions else {}),
        }
        logits = {k: v for k, v in logits.items() if not k.startswith(FOLLOWED)}
        logits = {k: v for k, v in logits.items() if k != "posterior" or not policy.picks_best}
        logits = {k: v for k, v in logits.items() if k != BEST or not policy.lineup}
        for t in range(policy.last + 1) if policy.picks_best else ():
            logits[BEST][t][is_alone(~status.dropped | (status.left > t))] = np.inf
        # A platform's control has no analyses of its own, and a subgroup has both arms.
        subjects = arms if policy.compares == "arms" and not policy.lineup else policy.comparisons
        for t, arm in product(range(policy.last + 1), subjects):
            place = policy.comparisons.index(arm) if arm in policy.comparisons else None
            rows = np.flatnonzero(
                (status.ended if place is None else status.decided_at[place]) >= t
            )
            leaves = np.zeros(len(rows), bool) if place is None else status.left[place, rows] == t
            succeeded = leaves if place is None else status.succeeded[place, rows]
            stage = status.stage_of(t)[place, rows] if policy.lineup else t
            at_stage = {k: v[stage, rows if v.shape[1] > 1 else 0] for k, v in measures.items()}
            patients = at_stage.get(arm) if policy.compares != "named" else None
            yield {
                "scenario": name,
                "n": np.int32(simulated.n),
                "trial": rows.astype(np.int32),
                "analysis": np.int8(t + 1),
                "arm": arm,
                "confirming": summary["confirmed"],
                "delta": np.nan if place is None else of_trials(trials.delta[place], rows),
                **{
                    _column(statistic): np.float32(np.nan)
                    if place is None or t >= len(values)
                    else expit(values[t, place, rows])
                    for statistic, values in sorted(logits.items())
                },
                "succeeded": leaves & succeeded,
                "dropped": leaves & ~succeeded,
                "patients": sum(at_stage[k] for k in arms) if patients is None else patients,
                **({"stage": np.int8(1) + np.asarray(stage, np.int8)} if policy.lineup else {}),
                **{k: v for k, v in at_stage.items() if k not in (*arms, *subjects)},
            }


def _by_trial(best: dict[int, Simulation], summary: DesignRecord) -> Iterator[Piece]:
    """A row for each trial at each analysis, as if it never stopped."""
    final = thresholds_of(summary).final
    # Reused simulations may hold more than this design's own, and all rows need the same columns.
    analyses = [analysis for simulation in best.values() for analysis in simulation.analyses]
    predictive = [s for s in PREDICTIONS if any(analysis.futures_for(s) for analysis in analyses)]
    regions = (name for analysis in analyses for name in analysis.regions)
    statistics = list(dict.fromkeys(["posterior", *predictive, *regions]))
    for n, simulation in sorted(best.items()):
        confirming = summary["confirmed"] and n == summary["n"]
        tables = _probabilities(simulation, statistics, final)
        for name, trials in simulation.scenarios.items():
            complete, last = trials.complete, tables["posterior_probability"][-1]
            for t, rows in enumerate(trials.rows):
                for start in range(0, len(rows), _ROWS_AT_ONCE):
                    part = slice(start, min(start + _ROWS_AT_ONCE, len(rows)))
                    yield {
                        "scenario": name,
                        "n": np.int32(n),
                        "trial": np.arange(part.start, part.stop, dtype=np.int32),
                        "analysis": np.int8(t + 1),
                        "confirming": confirming,
                        "delta": of_trials(trials.delta.ravel(), part).astype(float),
                        **{
                            column: np.nan if each[t] is None else each[t][rows[part]]
                            for column, each in tables.items()
                        },
                        **(
                            {"follow_up_probability": last[complete[t, part]]}
                            if trials.followed is not None
                            else {}
                        ),
                        **{
                            key: of_trials(values[t], part).astype(np.float32)
                            for key, values in trials.measures.items()
                        },
                    }


def _column(statistic: Statistic) -> str:
    if statistic == POOLED + "posterior":
        return "pooled_probability"
    if "mean(" in statistic:  # not a probability, though it passes a half where the mean crosses
        return f"Score({statistic})"
    return f"{statistic}_probability" if statistic.isidentifier() else f"Pr({statistic})"


def _probabilities(
    simulation: Simulation, statistics: list[Statistic], final: float
) -> dict[str, list[Any]]:
    """Probabilities by analysis and data set, and None at an analysis that lacks the statistic."""
    tables = {}
    for statistic in statistics:
        found = [simulation.estimates(statistic, t, final) for t in range(len(simulation.analyses))]
        tables[_column(statistic)] = [
            e and np.append(ndtr(e.z.astype(float)), np.nan) for e in found
        ]
    return tables


def kept_fits(simulations: Sequence[SimulatedTrials], every: bool) -> KeptFits:
    """The draws of `every` simulation, or else of the confirming one."""
    chosen = simulations if every else filter(None, [confirming_of(simulations)])
    fits = [(s, fit) for s in chosen for fit in s.draws]
    labels = [
        {
            "n": int(s.n),
            "stream": int(s.stream),
            "scenario": fit.scenario,
            "trial": int(fit.trial),
            "analysis": int(fit.analysis) + 1,
            **({"arm": fit.arm} if fit.arm else {}),
        }
        for s, fit in fits
    ]
    variables = [fit.variables for _, fit in fits]
    return KeptFits(labels, lambda position: grouped(variables[position]))
