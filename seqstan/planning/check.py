"""The check: Stan fits a sample of a design's trials, which then corrects every figure.

The sample is drawn mostly where the surrogate is in doubt, and grows until the corrections are
known well enough or its fits are spent.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.correction import Doubt, Outcomes, corrected
from seqstan.calibration.loop import run_trials
from seqstan.calibration.performance import Figures, Performance
from seqstan.calibration.policy import ScenarioRun
from seqstan.planning.aspects import Aspect, Surrogated
from seqstan.planning.decisions import MOVED, Decisions
from seqstan.simulation.fits import diagnostics_of
from seqstan.simulation.sampled_trials import SampledTrials

_FIRST_TRIALS, _FIRST_OF_EACH = 30, 6  # in all, and at least for each scenario of a design
_CHEAP_FITS = 240  # are spent to keep the corrections' errors small beside the trials' own
_EVEN_SHARE = 0.3  # of a sample, which finds the errors that the regression does not know of
_ROUNDS, _MOST_GROWTH, _MARGIN = 6, 7, 1.15
# The standard errors that the check works for: of a small chance of success, and of any other.
_SMALL_CHANCE, _SMALL_ERROR, _USUAL_ERROR = 0.06, 0.0027, 0.009
_SUCCESSES = ("success", "arm_success", "familywise_error", "power")
_DECISIONS = (*_SUCCESSES, "failure", "arm_failure")
# In sampling errors: what a correction may add where that is cheap, and what it always may.
_OF_ERROR_RATES, _OF_OTHERS, _ALWAYS = 0.3, 1.5, 0.7
_NEGLIGIBLE = 1e-4
_REDRAWN = 4  # variances: twice a random trial's, as those near a threshold are seldom typical
_COVERAGE_SHARE = 0.2  # of the fits, at most, for figures that no decision rests on

_Sizes = dict[tuple[str, str], float]  # by scenario and by cause of doubt
_Doubts = dict[ScenarioRun, dict[str, Doubt]]


class Check:
    """A check of those aspects of a design, besides its decisions, by at most about so many fits.

    The points of a curve are `pooled`: together they need only as many trials as one design.
    `begun` hears of each round's trials and its likely fits.
    """

    def __init__(
        self,
        design: Surrogated,
        aspects: Sequence[Aspect],
        most_fits: int,
        pooled: bool = False,
        begun: Callable[[int, float], None] = lambda trials, fits: None,
    ) -> None:
        self._design, self._most_fits, self._begun = design, most_fits, begun
        self._decisions = Decisions(design)
        self._aspects: list[Aspect] = [self._decisions, *aspects]
        self._plain: Performance = {}
        self._pooled: dict[ScenarioRun, Outcomes] = {}
        self._lengths: dict[ScenarioRun, dict[str, int]] = {}
        for run in design.statuses:
            found = {k: v for aspect in self._aspects for k, v in aspect.outcomes(run).items()}
            self._plain[run] = Figures.of(found)
            self._pooled[run] = {name: v[..., : design.pool].copy() for name, v in found.items()}
            self._lengths[run] = {name: values.shape[-1] for name, values in found.items()}
        names = list(dict.fromkeys(run.scenario for run in design.statuses))
        # Steered runs of one scenario soon part, and then have data sets of their own.
        ways = len(design.statuses) / len(names) if design.simulated.steered else 1
        self._fits_per_trial = (design.policy.last + 1) * len(design.policy.comparisons) * ways
        first = min(_FIRST_TRIALS, min(most_fits / 2, _CHEAP_FITS) / self._fits_per_trial)
        self._first = max(first / len(names), 0 if pooled else _FIRST_OF_EACH)
        rng = design.tables.job.rng("check")
        # A trial is in the sample if its draw is below its chance, so a larger one keeps it.
        self._draws = {name: rng.random(design.pool) for name in names}
        self._chances = {name: np.zeros(design.pool) for name in names}

    def run(self) -> Performance:
        """The corrected figures. The simulation gains the audit and the new fits' diagnostics."""
        design, found = self._design, self._plain
        if design.tables.effort.nested:
            return {run: replace(f, checked=design.simulated.trials) for run, f in found.items()}
        doubts, before = self._doubts(), self._fits
        sizes, fits_per_trial = self._first_sizes(doubts), self._fits_per_trial
        for round_ in range(_ROUNDS):
            sampled = self._sampled
            self._raise_chances(sizes, doubts)
            self._begun(self._sampled, fits_per_trial * (self._sampled - sampled))
            differences = self._differences()
            fits_per_trial = max((self._fits - before) / max(self._sampled, 1), 0.1)
            if not round_:  # the audit's further fits show how near the surrogate comes
                for values in design.values.values():
                    values.audit()
                differences = self._differences()
            doubts = self._doubts()
            found = {run: self._corrected(run, differences[run], doubts[run]) for run in found}
            grown = self._grown(sizes, found, doubts, fits_per_trial)
            if sum(grown.values()) < sum(sizes.values()) + 2:
                break
            sizes = grown
        for builder, values in design.values.items():
            values.surrogate.audit[:] = values.audit()
            values.surrogate.diagnostics.update(diagnostics_of(builder.own_fits))
        return {run: self._with_shared_errors(run, figures) for run, figures in found.items()}

    @property
    def _fits(self) -> int:
        return sum(len(builder.own_fits) for builder in self._design.tables.builders)

    @property
    def _sampled(self) -> int:
        return sum(len(self._chosen(name)) for name in self._draws)

    def _chosen(self, scenario: str) -> Array:
        return np.flatnonzero(self._draws[scenario] < self._chances[scenario])

    def _doubts(self) -> _Doubts:
        found: _Doubts = {}
        for run in self._design.statuses:
            found[run] = {k: self._spread(run, v) for k, v in self._decisions.doubts(run).items()}
            for aspect in self._aspects[1:]:
                found[run] |= aspect.doubts(run)
        return found

    def _spread(self, run: ScenarioRun, doubt: Doubt) -> Doubt:
        """A trial that ends at another analysis is taken to draw its other outcomes anew."""
        if not doubt.squares:
            return doubt
        plain, lengths = self._plain[run], self._lengths[run]
        anew = {
            name: _REDRAWN * lengths[name] * errors[..., np.newaxis] ** 2 * doubt.squares[MOVED]
            for name, errors in plain.errors.items()
            if name not in doubt.squares
        }
        return doubt._replace(
            squares={k: v for k, v in (anew | dict(doubt.squares)).items() if k != MOVED}
        )

    def _first_sizes(self, doubts: _Doubts) -> _Sizes:
        causes = {cause for own in doubts.values() for cause in own}
        size = (1 - _EVEN_SHARE) * self._first / len(causes)
        return {(run.scenario, cause): size for run, own in doubts.items() for cause in own}

    def _raise_chances(self, sizes: _Sizes, doubts: _Doubts) -> None:
        for name, chances in self._chances.items():
            wanted = np.zeros(len(chances))
            for cause, size in ((key[1], size) for key, size in sizes.items() if key[0] == name):
                runs = (own for run, own in doubts.items() if run.scenario == name and cause in own)
                roots = np.max([own[cause].weights for own in runs], axis=0) ** 0.5
                # Where hardly any trial is in doubt, those few need not all be taken.
                doubted = size * roots / max(roots.sum(), size)
                even = size / (1 - _EVEN_SHARE) - doubted.sum()
                wanted += doubted + even / len(chances)
            np.maximum(chances, wanted.clip(max=1), out=chances)

    def _differences(self) -> dict[ScenarioRun, Outcomes]:
        """Take the sample through the trial loop. Fits of an earlier round serve again."""
        design = self._design
        chosen = {run: self._chosen(run.scenario) for run in design.statuses}
        source = SampledTrials(
            design.tables, design.values, design.simulated, design.policy, design.thresholds, chosen
        )
        run_trials(design.policy, source, source.statuses, design.thresholds)
        found: dict[ScenarioRun, dict[str, Array]] = {run: {} for run in chosen}
        for run, outcomes in (each for a in self._aspects for each in a.checked(source).items()):
            for name, values in outcomes.items():
                surrogate = self._pooled[run][name]
                own = chosen[run][chosen[run] < surrogate.shape[-1]]
                found[run][name] = values[..., : len(own)].astype(float) - surrogate[..., own]
        return dict(found)

    def _corrected(
        self, run: ScenarioRun, differences: Outcomes, doubts: dict[str, Doubt]
    ) -> Figures:
        chosen, chances = self._chosen(run.scenario), self._chances[run.scenario]
        smooth = {name for aspect in self._aspects for name in aspect.smooth}
        found = corrected(
            self._plain[run],
            differences,
            chosen,
            chances,
            self._lengths[run],
            doubts.values(),
            smooth,
            self._decisions.shift(run),
        )
        return replace(found, checked=len(chosen))

    def _grown(
        self, sizes: _Sizes, found: Performance, doubts: _Doubts, fits_per_trial: float
    ) -> _Sizes:
        """The sizes that would bring each figure's error to its goal, as far as the fits go."""
        needed, cheap = dict(sizes), dict(sizes)
        for run, figures in found.items():
            for cause, excess, cheap_excess in self._excesses(run, figures, doubts[run]):
                key = run.scenario, cause
                for wanted, factor in ((needed, excess), (cheap, cheap_excess)):
                    growth = min(_MARGIN * factor, _MOST_GROWTH) if factor > 1 else 1
                    wanted[key] = max(wanted[key], sizes[key] * growth)
        trials_per_fit = (1 - _EVEN_SHARE) / fits_per_trial
        most = self._most_fits * trials_per_fit
        minor = {
            key: size for key, size in sizes.items() if key[1] not in self._design.policy.rules
        }
        needed |= _within(minor, needed, _COVERAGE_SHARE * most)
        cheap = {key: max(size, needed[key]) for key, size in cheap.items()}
        return _within(sizes, _within(needed, cheap, _CHEAP_FITS * trials_per_fit), most)

    def _excesses(
        self, run: ScenarioRun, figures: Figures, doubts: dict[str, Doubt]
    ) -> Iterator[tuple[str, float, float]]:
        """A cause of doubt, with a variance that it feeds over the goal and over the cheap goal."""
        chances, strictness = self._chances[run.scenario], self._design.tables.effort.strictness
        by_cause = {k: doubt.variances(chances, self._lengths[run]) for k, doubt in doubts.items()}
        for name in sorted(figures.shares & figures.added.keys()):
            added, means = figures.added[name] ** 2, figures.means[name]
            sampling = figures.errors[name] ** 2 - added
            whole = error_goals(name, np.minimum(means, self._plain[run].means[name])) / strictness
            goal = np.maximum(whole**2 - sampling, (_ALWAYS / strictness) ** 2 * sampling)
            cheap = _cheaply(name, means) ** 2 * np.maximum(sampling, _NEGLIGIBLE**2)
            foreseen = {cause: own.get(name, 0 * added) for cause, own in by_cause.items()}
            largest = np.max(list(foreseen.values()), axis=0)
            for cause, own in foreseen.items():
                # A difference that no doubt foresaw calls for more of every kind of trial.
                share = (own >= largest / 3) * added
                yield cause, float(np.max(share / goal)), float(np.max(share / cheap))

    def _with_shared_errors(self, run: ScenarioRun, figures: Figures) -> Figures:
        shared = self._decisions.shared_variances(run)

        def with_shared(errors: dict[str, Array]) -> dict[str, Array]:
            return {name: (v**2 + shared.get(name, 0)) ** 0.5 for name, v in errors.items()}

        return replace(
            figures, errors=with_shared(figures.errors), added=with_shared(figures.added)
        )


def error_goals(outcome: str, means: Array) -> Array:
    """The standard errors that a check works for, in those chances of an outcome."""
    return np.where((means < _SMALL_CHANCE) & (outcome in _SUCCESSES), _SMALL_ERROR, _USUAL_ERROR)


def _cheaply(outcome: str, means: Array) -> Array:
    """In sampling errors: what a correction may add, where it is cheap to keep it so small."""
    found = np.full(means.shape, _OF_OTHERS if outcome in _DECISIONS else np.inf)
    if outcome in ("success", "familywise_error", "power"):
        found.flat[-1] = (
            _OF_ERROR_RATES if found.ndim and means.flat[-1] < _SMALL_CHANCE else _ALWAYS
        )
    return found


def _within(least: _Sizes, wanted: _Sizes, most: float) -> _Sizes:
    """Go from the `least` sizes towards those wanted, as far as a total of `most` allows."""
    more = sum(wanted[key] - size for key, size in least.items())
    way = np.clip((most - sum(least.values())) / more, 0, 1) if more > 0 else 0
    return {key: size + way * (wanted[key] - size) for key, size in least.items()}
