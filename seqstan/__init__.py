"""Sample sizes and decision thresholds for Bayesian group sequential trials, for any Stan model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from seqstan.errors import InputError, SeqstanError
    from seqstan.models.base import Model
    from seqstan.models.survival import SurvivalModel
    from seqstan.models.visits import VisitModel
    from seqstan.results.analysis import Analysis
    from seqstan.results.prior import Prior
    from seqstan.results.result import Result
    from seqstan.results.sweep import ComparedRuns, Sweep
    from seqstan.spec import Spec
    from seqstan.trial.clusters import cluster_effects
    from seqstan.trial.patients import Patients
    from seqstan.verbs.analyze import analyze
    from seqstan.verbs.check import check
    from seqstan.verbs.compare import compare
    from seqstan.verbs.design import design
    from seqstan.verbs.evaluate import evaluate
    from seqstan.verbs.init import init
    from seqstan.verbs.load import load, load_sweep
    from seqstan.verbs.prior import prior
    from seqstan.verbs.recalibrate import recalibrate
    from seqstan.verbs.report import report
    from seqstan.verbs.sweep import sweep

# Each name is imported on first use, so that `seqstan --help` need not wait for NumPy.
_HOMES = {
    "Analysis": "results.analysis",
    "ComparedRuns": "results.sweep",
    "InputError": "errors",
    "Model": "models.base",
    "Patients": "trial.patients",
    "Prior": "results.prior",
    "Result": "results.result",
    "SeqstanError": "errors",
    "Spec": "spec",
    "SurvivalModel": "models.survival",
    "Sweep": "results.sweep",
    "VisitModel": "models.visits",
    "analyze": "verbs.analyze",
    "cluster_effects": "trial.clusters",
    "check": "verbs.check",
    "compare": "verbs.compare",
    "design": "verbs.design",
    "evaluate": "verbs.evaluate",
    "init": "verbs.init",
    "load": "verbs.load",
    "load_sweep": "verbs.load",
    "prior": "verbs.prior",
    "recalibrate": "verbs.recalibrate",
    "report": "verbs.report",
    "sweep": "verbs.sweep",
}
__all__ = [
    "Analysis",
    "ComparedRuns",
    "InputError",
    "Model",
    "Patients",
    "Prior",
    "Result",
    "SeqstanError",
    "Spec",
    "SurvivalModel",
    "Sweep",
    "VisitModel",
    "analyze",
    "check",
    "cluster_effects",
    "compare",
    "design",
    "evaluate",
    "init",
    "load",
    "load_sweep",
    "prior",
    "recalibrate",
    "report",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("seqstan")
    if name not in _HOMES:
        raise AttributeError(f"module 'seqstan' has no attribute '{name}'")
    return getattr(import_module(f"seqstan.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
