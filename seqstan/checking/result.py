"""What `check` found."""

from dataclasses import asdict, dataclass
from typing import Any

from seqstan.checking.ranks import RankTest

FALSE_ALARM_RATE = 0.001


@dataclass(frozen=True)
class Experiment:
    """`replicates` counts the sound fits. `skipped` is the reason for having none."""

    name: str
    replicates: int = 0
    tests: tuple[RankTest, ...] = ()
    skipped: str | None = None

    def __str__(self) -> str:
        if self.skipped:
            return f"{self.name}: skipped, because {self.skipped}."
        lines = [f"{self.name}, {self.replicates} trials:"]
        width = max(len(test.quantity) for test in self.tests)
        lines += [
            f"  {test.quantity:{width}}  bias {test.bias:+.2f}  spread {test.spread:.2f}"
            for test in self.tests
        ]
        return "\n".join(lines)


@dataclass(frozen=True)
class Recovery:
    """Medians over a scenario's trials, and how often a 90% interval held the true delta."""

    scenario: str
    size: int
    truth: float
    estimate: float
    coverage: float
    arm: str | None = None

    def __str__(self) -> str:
        delta = f"{self.arm}'s delta" if self.arm else "delta"
        return (
            f"scenarios.{self.scenario} at a size of {self.size}: {delta} is {self.truth:.3g}, "
            f"estimated as {self.estimate:.3g}; 90% intervals cover it in {self.coverage:.0%}."
        )


@dataclass(frozen=True)
class Completion:
    """Of unseen visits. `p_value` covers every comparison, of which `worst` is put in words."""

    patients: int
    p_value: float
    worst: str


@dataclass(frozen=True, repr=False)
class CheckResult:
    """`problems` are why the check failed. `estimated_seconds` is a design's, on one core."""

    experiments: tuple[Experiment, ...]
    recovery: tuple[Recovery, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    engine: str
    n: int
    estimated_seconds: float | None = None
    completion: Completion | None = None

    @property
    def passed(self) -> bool:
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        experiments = [
            asdict(experiment) | {"tests": [_measured(test) for test in experiment.tests]}
            for experiment in self.experiments
        ]
        return {
            "passed": self.passed,
            "problems": list(self.problems),
            "experiments": experiments,
            "recovery": list(map(asdict, self.recovery)),
            "completion": self.completion and asdict(self.completion),
            "false_alarm_rate": FALSE_ALARM_RATE,
            "estimated_seconds": self.estimated_seconds,
            "n": self.n,
            "engine": self.engine,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def __str__(self) -> str:
        lines = [*map(str, self.experiments)]
        if any(experiment.tests for experiment in self.experiments):
            lines.append("Bias is in posterior sds and should be near 0; spread should be near 1.")
        if done := self.completion:
            lines.append(
                f"Completion of unseen visits, {done.patients:,} patients: p = {done.p_value:.2g} "
                "against the simulator's own."
            )
        lines += ["", *map(str, self.recovery), ""]
        if self.passed:
            lines.append("Passed: the spec is valid, and the simulator and the Stan program agree.")
        else:
            lines += ["Failed:", *(f"- {problem}" for problem in self.problems)]
        if (seconds := self.estimated_seconds) is not None:
            time = f"{seconds / 60:.0f} minutes" if seconds >= 90 else f"{seconds:.0f} seconds"
            lines.append(f"With n near {self.n}, a run should take roughly {time} on one core.")
        return "\n".join(lines)


def _measured(test: RankTest) -> dict[str, Any]:
    return {key: value for key, value in asdict(test).items() if key != "fault"}
