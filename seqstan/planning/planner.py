"""One run's simulations: making them, with progress, and keeping them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seqstan.calibration.correction import allowing_as, allowing_for
from seqstan.calibration.loop import reported_runs
from seqstan.calibration.performance import Performance
from seqstan.calibration.policy import Policy, ScenarioRun, Thresholds
from seqstan.calibration.thresholds import calibrating_runs
from seqstan.engines.choice import load_engine
from seqstan.models.shared.borrowing import Control, borrows
from seqstan.parallel.runner import Runner
from seqstan.planning.alpha_limit import with_margin
from seqstan.simulation.base import SEARCH_STREAM, Precision, SimulatedTrials, Simulation
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.nested_cost import estimate_nested
from seqstan.simulation.policies import policy_of, why_not_replayable
from seqstan.simulation.progress import Progress, duration
from seqstan.simulation.simulator import Purpose, Simulator, planned_fits
from seqstan.simulation.study import Study
from seqstan.spec import Spec

WORK = {"pilot": 0.1, "coarse": 0.3, "full": 1.0}
DRIFT_WORK = 0.8
_WORTH_AN_ESTIMATE = 600  # seconds


class Planner:
    """Makes and keeps one run's simulations, starting with those `known` from earlier runs.

    Where a decision changes later data, the design `advances` its trials stage by stage.
    `drafted_n` is a draft's answer, from which a search can start.
    """

    def __init__(
        self,
        study: Study,
        runner: Runner,
        progress: Progress,
        known: Iterable[Simulation] = (),
        keep_all_draws: bool = False,
        drafted_n: int | None = None,
    ) -> None:
        self.study, self.spec, self.progress = study, study.spec, progress
        self.policy, self.drafted_n = policy_of(study.spec), drafted_n
        self.advances = why_not_replayable(study.spec, study.model) is not None
        self.simulations = SimulatedTrials.gathered(list(known))
        self.extensions: list[SimulatedTrials] = []  # of the confirming one, which are not stored
        self.confirming: SimulatedTrials | None = None
        self.searches = False  # whether it is asked for the power at each size
        self._latest = self.policy.first_thresholds
        self.warnings = list(study.warnings)
        load_engine(study.engine, study.program)  # compiles once, before any worker tries
        n = study.spec.analyses.smallest_n
        job = Job(study.spec, study.model, study.program, study.engine, max(n, 20))
        job = replace(job, model_code=study.model_code, training_engine=study.training_engine)
        self.simulator = Simulator(job, runner, keep_all_draws, progress.explain)
        self.policy = with_margin(self.policy, job, self.advances)
        self._estimated = False

    def adopt(self, spec: Spec) -> None:
        """Go on with other errors or another spacing, and with the simulations that still serve."""
        if spec.analyses != self.spec.analyses:
            self.simulations = []
        self.study, self.spec = replace(self.study, spec=spec), spec
        policy = replace(policy_of(spec), sized_under=self.policy.sized_under)
        self.policy = allowing_as(policy, self.policy)
        self.simulations = [each for each in self.simulations if not each.steered]
        self._latest = self.policy.first_thresholds
        self.simulator.job = replace(self.simulator.job, spec=spec)

    def allow_for(self, found: Performance) -> None:
        """Go on with targets moved by those corrections.

        Trials that were steered to the earlier ones can give no thresholds now, but only slopes.
        """
        self.policy = allowing_for(self.policy, found)
        self.simulations = [
            replace(each, precision="coarse") if each.steered and not each.groups else each
            for each in self.simulations
        ]

    def search(
        self, n: int, precision: Precision, later: float, stored: Policy | None = None
    ) -> SimulatedTrials:
        """Simulate the scenarios that calibrate at `n`. `later` is the work expected to follow.

        With a policy for `stored` trials, they never stop or adapt, whatever the design does.
        """
        steered, policy = self.advances and stored is None, stored or self.policy
        # Steered trials that have missed a target are set anew on the very trials that showed it.
        stream = self._last_stream(None) if steered else SEARCH_STREAM
        for known in self.simulations:
            same = (known.n, known.stream, bool(known.steered)) == (n, stream, steered)
            if same and WORK[known.precision] >= WORK[precision] and known is not self.confirming:
                return known
        runs = [ScenarioRun(name) for name in self.policy.scenarios if name in self.spec.scenarios]
        if steered:
            runs = [run for name in policy.open_rules for run in calibrating_runs(policy, name)]
            runs += map(ScenarioRun, policy.power_under if self.searches else ())
        purpose = Purpose(
            policy, list(dict.fromkeys(runs)), self._latest, steered, calibrating=True
        )
        label = {"pilot": "Pilot", "coarse": "Anchor", "full": "Calibrating"}[precision]
        self._begin(f"{label} at n = {n}", n, precision, purpose.scenarios, later)
        simulated = self._simulate(n, stream, precision, purpose)
        if simulated.steered and not np.isnan(simulated.steered.thresholds.success[-1]):
            self._latest = simulated.steered.thresholds
        return simulated

    def confirm(self, n: int, thresholds: Thresholds | None) -> SimulatedTrials:
        """Simulate every scenario, on trials and fits that nothing has been tuned to.

        Stored trials without `thresholds` are fitted near those that they calibrate themselves.
        """
        runs = reported_runs(self.policy, self.spec.scenarios)
        given = thresholds or self._latest
        purpose = Purpose(self.policy, runs, given, self.advances, not thresholds, confirms=True)
        self._begin(f"Confirming at n = {n}", n, "full", purpose.scenarios, 0)
        self.confirming = self._simulate(n, 1 + self._last_stream(n), "full", purpose)
        return self.confirming

    def extend(
        self,
        label: str,
        scenarios: Mapping[str, Any],
        trials: int,
        purpose: Purpose,
        *,
        teaches: bool,
    ) -> SimulatedTrials:
        """Simulate the confirmed design under further scenarios, with `label` as its progress."""
        self.progress.begin(label, DRIFT_WORK, 0)
        simulated = self.simulator.extend(
            scenarios, trials, purpose, self.progress.update, teaches=teaches
        )
        self.extensions.append(simulated)
        return simulated

    def begin_check(self, trials: int, fits: float) -> None:
        """Show the progress of a round of the check, which will take about so many fits."""
        tables, first = self.simulator.latest, self.simulator.fits
        assert tables is not None
        later = DRIFT_WORK * bool(
            tables is self.simulator.confirming and self.drifting(tables.job.n)
        )
        work = fits / planned_fits(tables.job, tables.effort) / len(tables.builders)
        self.progress.begin(f"Checking {trials:,} trials with Stan's own fits", work, later)
        self.simulator.progressed = lambda _: self.progress.update(
            min((self.simulator.fits - first) / max(fits, 1), 1)
        )

    def _last_stream(self, n: int | None) -> int:
        """The latest stream at that size. Steered trials count those at every size."""
        used = (s.stream for s in self.simulations if s.n == n or s.steered)
        return max(used, default=SEARCH_STREAM)

    def drifting(self, n: int) -> Control | None:
        """The control value to move once a design of that size is confirmed, if any."""
        model, asked = self.study.model, self.spec.simulation.drift
        if (
            asked is False
            or self.spec.simulation.draft
            or (control := Control.of(model, self.spec)) is None
        ):
            return None
        usual = self.study.curves and borrows(model, self.spec, control, n)
        return control if asked or usual else None

    def _simulate(
        self, n: int, stream: int, precision: Precision, purpose: Purpose
    ) -> SimulatedTrials:
        set_aside = self.simulator.set_aside
        simulated = self.simulator.simulate(n, stream, precision, purpose, self.progress.update)
        if self.simulator.set_aside > set_aside:  # the earlier ones rest on features that failed
            self.simulations = []
        if simulated.steered and purpose.calibrating:  # their tables can serve nothing else
            simulated = replace(
                simulated, groups=[], steered=simulated.steered._replace(weights={})
            )
        self.simulations.append(simulated)
        return simulated

    def _begin(
        self, label: str, n: int, precision: Precision, scenarios: list[str], later: float
    ) -> None:
        work = WORK[precision]
        if self.spec.simulation.method == "mcmc":
            work = 0.001 if precision == "pilot" else 1.0  # its anchors are never coarse
            self._announce_cost(n, scenarios, round(work + later + 0.4))
        self.progress.begin(label, work, later + DRIFT_WORK * bool(self.drifting(n)))

    def _announce_cost(self, n: int, scenarios: list[str], simulations: int) -> None:
        """Say once how long a run by "mcmc" will take, if that is long."""
        if self._estimated or self.spec.simulation.method != "mcmc":
            return
        self._estimated = True
        job = self.simulator.job_at(n)
        effort = effort_for(job, "full", self.advances)
        fits, seconds = estimate_nested(job, scenarios, effort, self.spec.predictive_analyses)
        workers = self.simulator.runner.workers
        if (total := simulations * seconds / workers) > _WORTH_AN_ESTIMATE:
            about = "up to" if self.advances else "about"
            self.progress.console.print(
                f'method = "mcmc" will take {about} {duration(total)} with {workers} worker(s), '
                f"for some {simulations * fits:,.0f} Stan fits. The default method takes minutes."
            )
