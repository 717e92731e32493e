"""One run's simulations: making them, with progress, and keeping them."""

from collections.abc import Iterable
from dataclasses import replace

from seqstan.calibration.base import Rules, Thresholds
from seqstan.engines.choice import load_engine
from seqstan.models.shared.borrowing import Control, borrows
from seqstan.parallel.runner import Runner
from seqstan.planning.rules import rules_of
from seqstan.planning.samples import focus_on
from seqstan.simulation.arm_trials import ArmSimulation
from seqstan.simulation.base import SEARCH_STREAM, Precision, Simulation
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.simulation.nested import estimate_nested
from seqstan.simulation.progress import Progress, duration
from seqstan.simulation.simulator import Simulator
from seqstan.simulation.study import Study
from seqstan.spec import Spec

WORK = {"pilot": 0.1, "coarse": 0.3, "full": 1.0}
DRIFT_WORK = 0.8
_WORTH_AN_ESTIMATE = 600  # seconds


class Planner:
    """`simulations` starts with the `known` ones, which earlier runs of the same trials made."""

    def __init__(
        self,
        study: Study,
        runner: Runner,
        progress: Progress,
        known: Iterable[Simulation] = (),
        keep_all_draws: bool = False,
    ) -> None:
        self.study, self.spec, self.progress = study, study.spec, progress
        self.rules = rules_of(study.spec)
        self.simulations = list(known)
        self.extensions: list[Simulation] = []  # of the confirming one, which are not stored
        self.arm_simulations: list[ArmSimulation] = []  # in their place, with several arms
        self.warnings = list(study.warnings)
        load_engine(study.engine, study.program)  # compiles once, before any worker tries
        n = study.spec.analyses.smallest_n
        job = Job(study.spec, study.model, study.program, study.engine, max(n, 20))
        self.simulator = Simulator(
            replace(job, model_code=study.model_code), runner, keep_all_draws, progress.explain
        )
        self._estimated = False

    @property
    def has_simulated(self) -> bool:
        return bool(self.simulations or self.arm_simulations)

    def adopt(self, spec: Spec) -> None:
        """Go on with other errors or another spacing, and with the simulations that still serve."""
        if spec.analyses != self.spec.analyses:
            self.simulations = []
        self.study, self.spec = replace(self.study, spec=spec), spec
        self.rules = replace(rules_of(spec), sized_under=self.rules.sized_under)
        self.simulator.job = replace(self.simulator.job, spec=spec)

    def search(
        self, n: int, precision: Precision, later: float, rules: Rules | None = None
    ) -> Simulation:
        """The calibrated scenarios at `n`. `later` is the work that is expected to follow."""
        for known in self.simulations:
            same = (known.n, known.stream) == (n, SEARCH_STREAM)
            if same and WORK[known.precision] >= WORK[precision]:
                return known
        scenarios = [name for name in self.rules.scenarios if name in self.spec.scenarios]
        label = {"pilot": "Pilot", "coarse": "Anchor", "full": "Calibrating"}[precision]
        self._begin(f"{label} at n = {n}", n, precision, scenarios, later)
        return self._simulate(n, SEARCH_STREAM, precision, scenarios, rules or self.rules, None)

    def confirm(self, n: int, thresholds: Thresholds) -> Simulation:
        """Every scenario, on trials and fits that nothing has been tuned to."""
        stream = 1 + max([SEARCH_STREAM, *(s.stream for s in self.simulations if s.n == n)])
        scenarios = list(self.spec.scenarios)
        self._begin(f"Confirming at n = {n}", n, "full", scenarios, 0)
        return self._simulate(n, stream, "full", scenarios, self.rules, thresholds)

    def drifting(self, n: int) -> Control | None:
        """The control value to move once a design of that size is confirmed, if any."""
        model, asked = self.study.model, self.spec.simulation.drift
        if asked is False or (control := Control.of(model, self.spec)) is None:
            return None
        usual = self.study.curves and borrows(model, self.spec, control, n)
        return control if asked or usual else None

    def _simulate(
        self,
        n: int,
        stream: int,
        precision: Precision,
        scenarios: list[str],
        rules: Rules,
        thresholds: Thresholds | None,
    ) -> Simulation:
        focus, update = focus_on(rules, thresholds), self.progress.update
        tabled, features = thresholds is not None, self.simulator.job.features
        simulation = self.simulator.simulate(n, stream, precision, scenarios, focus, update, tabled)
        if self.simulator.job.features != features:  # the earlier ones rest on what was set aside
            self.simulations = []
        self.simulations.append(simulation)
        return simulation

    def _begin(
        self, label: str, n: int, precision: Precision, scenarios: list[str], later: float
    ) -> None:
        work = WORK[precision]
        if self.spec.simulation.method == "mcmc":
            work = 0.001 if precision == "pilot" else 1.0  # its anchors are never coarse
            self.announce_cost(n, scenarios, round(work + later + 0.4))
        self.progress.begin(label, work, later + DRIFT_WORK * bool(self.drifting(n)))

    def announce_cost(self, n: int, scenarios: list[str], simulations: int) -> None:
        """Once, before a long run by "mcmc"."""
        if self._estimated or self.spec.simulation.method != "mcmc":
            return
        self._estimated = True
        job = self.simulator.job_at(n)
        effort = effort_for(job, "full")
        fits, seconds = estimate_nested(job, scenarios, effort, self.spec.predictive_analyses)
        workers = self.simulator.runner.workers
        if (total := simulations * seconds / workers) > _WORTH_AN_ESTIMATE:
            about = "up to" if self.spec.named_arms else "about"
            self.progress.console.print(
                f'method = "mcmc" will take {about} {duration(total)} with {workers} worker(s), '
                f"for some {simulations * fits:,.0f} Stan fits. The default method takes minutes."
            )
