"""A prior derived from earlier studies: its keys, and the ways to show it."""

import html
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypedDict

from seqstan.results.draws import Groups, KeptFits
from seqstan.results.keys import Keyed
from seqstan.results.records import ChainsRecord
from seqstan.spec import Spec

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Estimate(TypedDict):
    median: float
    interval: list[float]


class Moments(TypedDict):
    mean: float
    sd: float


class Written(Moments):
    prior: str
    effective_sample_size: float


class MixtureRecord(Written):
    components: int
    distance: float


class NewStudyRecord(Moments, Estimate): ...


class StudyRecord(Estimate):
    study: str
    values: dict[str, float]
    observed: float
    observed_interval: list[float]


class HyperparameterRecord(Estimate):
    prior: str


class PriorResult(Written):
    format: int
    model: str
    key: str
    robust: float
    meaning: str
    moments_of_log: bool
    unit: str
    mixture: MixtureRecord
    prediction: NewStudyRecord
    measure: str
    level: str
    studies: list[StudyRecord]
    common: HyperparameterRecord
    between: HyperparameterRecord
    diagnostics: ChainsRecord
    engine: str
    engine_version: str
    seed: int
    data: dict[str, Any]
    warnings: list[str]


class Prior(Keyed[PriorResult]):
    """Each key that `prior --json` prints is also an attribute.

    `spec` is the spec that was given, with this prior in it, or else None.
    """

    def __init__(self, summary: PriorResult, draws: Groups, spec: Spec | None) -> None:
        super().__init__(summary)
        self._draws, self.spec = draws, spec

    @cached_property
    def draws(self) -> Any:
        """The hierarchical model's posterior, as an ArviZ object."""
        return KeptFits([{}], lambda position: self._draws)[0]

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each study: its data, and its estimate in the hierarchical model."""
        import pandas as pd

        return pd.DataFrame(
            {"study": each["study"], **each["values"]}
            | {"observed": each["observed"], "median": each["median"]}
            | dict(zip(("lower", "upper"), each["interval"], strict=True))
            for each in self._summary["studies"]
        )

    def plot_forest(self) -> "Figure":
        """Each study alone and in the model, their common value, and the new study."""
        from seqstan.report.figures.forest import plot_forest

        return plot_forest(self._summary)

    def __repr__(self) -> str:
        return f'<Prior {self["key"]} = "{self["prior"]}">'

    def __str__(self) -> str:
        from seqstan.report.prior import as_text

        return as_text(self._summary)

    def _repr_html_(self) -> str:
        parts = [str(self), *(f"Warning: {warning}" for warning in self["warnings"])]
        text = html.escape("\n\n".join(parts))
        return f'<pre style="white-space: pre-wrap">{text}</pre>'
