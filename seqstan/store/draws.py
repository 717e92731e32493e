"""Stan's draws, as one netCDF file per fit in ArviZ's layout."""

import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.arrays import Array
from seqstan.store.files import damaged

if TYPE_CHECKING:
    import pandas as pd

Groups = dict[str, dict[str, Array]]
_STATISTICS = {"lp__": "lp", "divergent__": "diverging"}
_AXES = ("chain", "draw")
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

        return pd.DataFrame(self.labels, columns=_COLUMNS)


def grouped(variables: dict[str, Array]) -> Groups:
    """A Stan variable with the name of an axis gains "__", in which no Stan name can end."""
    return {
        "posterior": {
            name + "__" * (name in _AXES): values
            for name, values in variables.items()
            if name not in _STATISTICS and values.size
        },
        "sample_stats": {new: variables[old] for old, new in _STATISTICS.items()},
    }


def write_draws(path: Path, groups: Groups) -> None:
    """Through h5py alone, as importing ArviZ takes seconds."""
    import h5py

    image = io.BytesIO()  # HDF5 does not recover from a write that fails, as on a full disk
    with h5py.File(image, "w", track_order=True) as file:
        for title, variables in groups.items():
            group = file.create_group(title, track_order=True)
            for name, values in variables.items():
                flags = values.dtype == bool
                variable = group.create_dataset(name, data=values.view("i1") if flags else values)
                if flags:  # netCDF has no booleans, and this is how xarray marks them
                    variable.attrs["dtype"] = "bool"
                axes = [*_AXES, *(f"{name}_dim_{i}" for i in range(values.ndim - 2))]
                for dimension, axis, length in zip(variable.dims, axes, values.shape, strict=True):
                    if axis not in group:
                        group.create_dataset(axis, data=range(length), dtype="i4").make_scale(axis)
                    dimension.attach_scale(group[axis])
    path.write_bytes(image.getvalue())


def read_draws(path: Path) -> Groups:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return {
                title: {
                    name: variable[()].astype(bool) if "dtype" in variable.attrs else variable[()]
                    for name, variable in group.items()
                    if not variable.is_scale
                }
                for title, group in file.items()
            }
    except OSError as error:
        raise damaged(path, error) from None


def _as_arviz(groups: Groups) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    from_dict: Any = arviz.from_dict
    return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)
