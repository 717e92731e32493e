"""Stan's draws, as ArviZ objects."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from seqstan.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

Groups = dict[str, dict[str, Array]]
_STATISTICS = {"lp__": "lp", "divergent__": "diverging"}
AXES = ("chain", "draw")
_COLUMNS = ["n", "stream", "scenario", "trial", "analysis"]


class KeptFits(Sequence[Any]):
    """ArviZ objects, each made when it is asked for. `table` says which data each one fitted."""

    def __init__(self, labels: list[dict[str, Any]], groups: Callable[[int], Groups]) -> None:
        self.labels, self.groups = labels, groups

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, position: Any) -> Any:
        chosen = range(len(self))[position]
        if isinstance(chosen, range):
            return [self[each] for each in chosen]
        return _as_arviz(self.groups(chosen))

    def __repr__(self) -> str:
        return f"<the draws of {len(self)} Stan fits>"

    @property
    def table(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.labels, columns=[*self.labels[0]] if self.labels else _COLUMNS)


def grouped(variables: dict[str, Array]) -> Groups:
    """A Stan variable with the name of an axis gains "__", in which no Stan name can end."""
    return {
        "posterior": {
            f"{name}__" if name in AXES else name: values
            for name, values in variables.items()
            if name not in _STATISTICS and values.size
        },
        "sample_stats": {new: variables[old] for old, new in _STATISTICS.items()},
    }


def import_arviz() -> Any:
    """ArviZ, which takes seconds to import."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


def _as_arviz(groups: Groups) -> Any:
    arviz = import_arviz()
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
