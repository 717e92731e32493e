"""Stan's draws, as one netCDF file per fit in ArviZ's layout."""

import io
from pathlib import Path

from seqstan.results.draws import AXES, Groups
from seqstan.store.files import damaged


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
                axes = [*AXES, *(f"{name}_dim_{i}" for i in range(values.ndim - 2))]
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
