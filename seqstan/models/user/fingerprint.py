"""What tells a user's model from an edited one, under any later NumPy, Python or seqstan.

So nothing in it follows from a random stream, the order of patients, or where the files lie.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.user.definitions import Definitions, bytecode_of, source_of
from seqstan.models.user.loading import source_files
from seqstan.software import checksum
from seqstan.spec import Spec

CODE = "the model's code"
_TRIALS, _FINAL_SIZE = 8, 60
_LISTED_NUMBERS = 16


@dataclass(frozen=True)
class Fingerprint:
    """Checksums, except for `constants`. A built-in model's is empty.

    `source` is of the model's file, or of an object's functions if their text can be found.
    `bytecode`, by the Python that compiled it, stands in if not. `values` are all else that an
    object holds or uses. `files` are the modules beside a model's file and the data that it reads,
    by name. `constants` are the Stan data that do not depend on the patients, which show a change
    that reached the model by any other way.
    """

    source: str | None = None
    bytecode: dict[str, str] = field(default_factory=dict)
    values: str | None = None
    files: dict[str, str] = field(default_factory=dict)
    constants: dict[str, list[float]] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelChanges:
    """The parts of a model that have `changed`, and `doubts` about those that could not be seen."""

    changed: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def fingerprint(model: Model, spec: Spec, data_files: Sequence[Path]) -> Fingerprint:
    if spec.model.name is not None:
        return Fingerprint()
    constants = _constants(model, spec)
    if spec.model.file is not None:
        main, *helpers = source_files(model)
        files = _checksums([*helpers, *data_files], main.absolute().parent)
        return Fingerprint(checksum(main.read_bytes()), files=files, constants=constants)
    found = Definitions(spec.model.object)
    sources = [source_of(function) for function in found.functions]
    compiled = [bytecode_of(function.__code__) for function in found.functions]
    return Fingerprint(
        checksum(repr(sources).encode()) if all(sources) else None,
        {sys.implementation.cache_tag: checksum(repr(compiled).encode())},
        checksum(found.values.encode(errors="backslashreplace")),
        _checksums(data_files, None),
        constants,
    )


def compare(before: Fingerprint, now: Fingerprint) -> ModelChanges:
    """A part that only one of them saw is no change: a session may have had a file cached."""
    changed, doubts = [], []
    if before.source and now.source:
        changed += [CODE] * (before.source != now.source)
    elif before.bytecode.keys() == now.bytecode.keys() or not (before.bytecode and now.bytecode):
        changed += [CODE] * (before.bytecode != now.bytecode)
    else:
        doubts.append(
            "The model's code could not be compared with the design's, since its text cannot be "
            f"found and the design used another Python, {min(before.bytecode)}. Make sure that it "
            "is the same code."
        )
    for name, expected in before.files.items():
        if name not in now.files:
            doubts.append(
                f"The design's model read {name}, and this one was not seen to, so that file could "
                "not be compared. A new Python session reads it again."
            )
        elif now.files[name] != expected:
            changed.append(CODE if name.endswith(".py") else f"the data file {name}")
    if not changed:  # or else these only echo it
        changed += [
            f"what the model passes to Stan as {name}"
            for name, values in before.constants.items()
            if not _is_close(values, now.constants.get(name, values))
        ]
    if not changed and before.values != now.values:
        changed.append("a value that the model holds or uses")
    return ModelChanges(list(dict.fromkeys(changed)), doubts)


def _checksums(files: Sequence[Path], folder: Path | None) -> dict[str, str]:
    """By path within `folder`, or else by name."""
    found: dict[str, list[str]] = {}
    for file in dict.fromkeys(file.resolve() for file in files):
        inside = folder is not None and file.is_relative_to(folder.resolve())
        name = file.relative_to(folder.resolve()).as_posix() if folder and inside else file.name
        found.setdefault(name, []).append(checksum(file.read_bytes()))
    return {name: " ".join(sorted(found[name])) for name in sorted(found)}


def _constants(model: Model, spec: Spec) -> dict[str, list[float]]:
    """Trials of two sizes only show which data are constant. Their own values are not kept."""
    first, *others = list(_some_stan_data(model, spec)) or [{}]
    return {
        name: _abridged(values)
        for name, values in first.items()
        if all(name in other and np.array_equal(other[name], values) for other in others)
    }


def _some_stan_data(model: Model, spec: Spec) -> Iterator[Mapping[str, Any]]:
    analyses, rng = spec.analyses, np.random.default_rng(0)
    n = max(analyses.smallest_n, int(_FINAL_SIZE / analyses.multiples[-1]))
    for size in analyses.sizes[:1] if analyses.sizes else (n, 2 * n):
        with suppress(InputError):  # a model need not work at a size that nobody asked for
            parameters = draw_parameters(model, spec.scenarios[min(spec.scenarios)], _TRIALS, rng)
            last = model.course(spec, size).run(parameters, _TRIALS, rng)[-1].patients
            for number in range(_TRIALS):
                data = calls.stan_data(model, calls.one_trial(model, last, number))
                yield {k: v for k, v in data.items() if isinstance(v, int | np.ndarray)}


def _abridged(values: Any) -> list[float]:
    """A long array becomes weighted means of its pieces, so that its order still counts."""
    flat = np.clip(np.ravel(values).astype(float), -1e300, 1e300)
    if flat.size <= _LISTED_NUMBERS:
        return flat.tolist()
    pieces = np.array_split(flat, _LISTED_NUMBERS)
    return [flat.size, *(float(np.average(p, weights=np.linspace(1, 2, p.size))) for p in pieces)]


def _is_close(before: list[float], now: list[float]) -> bool:
    """Loosely, since an optimiser or a solver may have found them."""
    return len(before) == len(now) and np.allclose(before, now, rtol=1e-5, atol=1e-10)
