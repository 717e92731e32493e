"""Recognising a user's model in a run of the first release.

That release stored one digest of the model's files, an object's bytecode, and two trials that it
simulated. The digest is made again here exactly as it was, so nothing in this file may change it.
Where newer software keeps it from coming out the same, the run's copies of the files decide.
"""

import ast
import hashlib
import posixpath
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from seqstan.arrays import Array
from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_local, is_ours
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.user.definitions import Definitions, globals_of, source_of, syntax_of
from seqstan.models.user.fingerprint import CODE, Fingerprint, ModelChanges, compare
from seqstan.models.user.loading import source_files
from seqstan.results.provenance import MODEL_DIGEST, Manifest
from seqstan.simulation.study import Study
from seqstan.software import checksum, versions
from seqstan.trial.allocation import Allocation
from seqstan.trial.delay import Delay
from seqstan.trial.event_times import EventTimes
from seqstan.trial.standard_course import StandardCourse

_FIRST_NORMAL = 0.1257302210933933  # of NumPy's default generator from seed 0, as it was then


def compare_with_digest(old: Manifest, folder: Path | None, study: Study) -> ModelChanges:
    is_object = study.spec.model.file is None
    if not old.finished:  # it has no checksums, and no other release uses its saved tasks
        return ModelChanges()
    if is_object != ("file" not in old.step.spec["model"]):
        return ModelChanges([CODE])
    if not is_object and compare(_copied_files(old), study.fingerprint).changed:
        return ModelChanges([CODE])
    if _digest(study) == old.identity[MODEL_DIGEST]:
        return ModelChanges()
    names = ["numpy", "scipy", "platform", *["python"] * is_object]
    same_software = all(old.versions[name] == versions()[name] for name in names)
    same_software &= np.random.default_rng(0).normal() == _FIRST_NORMAL
    data = " or ".join(f"the data file {file.name}" for file in study.data_files)
    if is_object and (same_software or _departs_from_copies(old, folder, study)):
        return ModelChanges([f"{CODE} or a value that it uses"])
    if data and same_software:
        return ModelChanges([data])
    if not (is_object or data or same_software):
        return ModelChanges()
    unseen = "the model's code and values" if is_object else data or "what else the model reads"
    used = ", ".join(f"{name} {old.versions[name]}" for name in ("python", "numpy", "scipy"))
    doubt = (
        f"The run comes from seqstan {old.versions['seqstan']}, whose record of {unseen} does not "
        f"come out the same here, as can happen with other software. The Stan program and the "
        "run's copies of the model's files agree. Make sure that nothing else has changed, or "
        f"check it with seqstan {old.versions['seqstan']} under {used}."
    )
    return ModelChanges(doubts=[doubt])


def _copied_files(old: Manifest) -> Fingerprint:
    main = old.step.spec["model"]["file"]
    helpers = {}
    for name, value in old.checksums.items():
        if name.endswith(".py") and name != main:
            place = posixpath.relpath(name, posixpath.dirname(main))
            helpers[posixpath.basename(name) if place.startswith("..") else place] = value
    return Fingerprint(old.checksums[main], files=helpers)


def _departs_from_copies(old: Manifest, folder: Path | None, study: Study) -> bool:
    """Whether an object's functions, or the literal globals they read, differ from the copies'.

    The copies are parsed and never run. They may hold a whole script, whose other parts can change.
    """
    written: dict[str, set[str]] = {}
    literals: dict[str, list[Any]] = {}
    for name, expected in old.checksums.items():
        with suppress(OSError, SyntaxError):
            text = (folder / name).read_bytes() if folder and name.endswith(".py") else b""
            if checksum(text) == expected:
                _collect(ast.parse(text), "", written, literals)
    for function in Definitions(study.spec.model.object).functions:
        source, copies = source_of(function), written.get(function.__code__.co_qualname)
        if not (source and copies):
            continue
        if not any(source.startswith(copy) for copy in copies):
            return True
        for name, value in globals_of(function).items():
            given = literals.get(name, [None])
            if None not in given and isinstance(value, int | float | str) and value not in given:
                return True
    return False


def _collect(
    node: ast.AST, scope: str, written: dict[str, set[str]], literals: dict[str, list[Any]]
) -> None:
    """Functions by qualified name, and the values of globals: None for one that is no literal."""
    for child in ast.iter_child_nodes(node):
        inner = scope
        if isinstance(child, ast.FunctionDef):
            written.setdefault(scope + child.name, set()).add(syntax_of(child))
            inner = f"{scope}{child.name}.<locals>."
        elif isinstance(child, ast.ClassDef):
            inner = f"{scope}{child.name}."
        elif not scope and isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
            value = node.value if isinstance(node, ast.Assign | ast.AnnAssign) else None
            literal = value.value if isinstance(value, ast.Constant) else None
            literals.setdefault(child.id, []).append(literal)
        _collect(child, inner, written, literals)


def _digest(study: Study) -> str:
    model, given = study.model, study.spec.model.object
    script = getattr(sys.modules["__main__"], "__file__", None)
    files = [file for file in source_files(model) if not (script and file.samefile(script))]
    parts = [file.read_bytes().replace(b"\r\n", b"\n") for file in files]
    if given is not None:
        parts += _described(given, {})
    return hashlib.sha256(b"\0".join([*parts, *_behaviour(study)])).hexdigest()


class _TreatedFirst(Allocation):
    """The first release's order of enrolment, where analyses wait for outcomes."""

    def sequence(self, trials: int, rng: np.random.Generator) -> Array:
        stages = self.draw(trials, rng)
        arms = np.tile(np.arange(len(self.arms)), len(self.totals))
        each = np.array([np.repeat(arms, counts.ravel()) for counts in stages])
        return np.broadcast_to(each, (trials, self.totals[-1]))


class _Alternating(Allocation):
    """The first release's order of enrolment for a time to an event."""

    def sequence(self, trials: int, rng: np.random.Generator) -> Array:
        if not self.blocked:
            share = np.repeat([float(shares[0]) for shares in self.shares], self.stages)
            return (rng.random((trials, len(share))) >= share).view(np.int8)
        stages = zip(np.diff(self.planned()[:, 0], prepend=0), self.stages, strict=True)
        so_far = [(2 * np.arange(n + 1) * treated + n) // max(2 * n, 1) for treated, n in stages]
        arm = np.hstack([np.diff(treated) == 0 for treated in so_far]).view(np.int8)
        return np.broadcast_to(arm, (trials, arm.size))


def _behaviour(study: Study) -> Iterator[bytes]:
    model, spec, analyses = study.model, study.spec, study.spec.analyses
    n = max(analyses.smallest_n, int(60 / analyses.multiples[-1]))
    course = model.course(spec, analyses.sizes[0] if analyses.sizes else n)
    if isinstance(course, StandardCourse) and isinstance(course.observation, Delay | EventTimes):
        kind = _TreatedFirst if isinstance(course.observation, Delay) else _Alternating
        course.recruitment.allocation = kind.of(analyses, model.arms, course.allocation.totals)
    for name in sorted(spec.scenarios):
        rng = np.random.default_rng(0)
        looks = course.run(draw_parameters(model, spec.scenarios[name], 2, rng), 2, rng)
        data = calls.stan_data(model, calls.one_trial(model, looks[-1].patients, 0))
        yield from (np.asarray(data[key], dtype=np.float32).tobytes() for key in sorted(data))


def _described(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if value is None or isinstance(value, str | bytes | int | float | np.generic):
        yield repr(value).encode()
    elif isinstance(value, set | frozenset):
        yield from sorted(b"".join(_described(item, {})) for item in value)
    elif isinstance(value, list | tuple | Mapping):
        if isinstance(value, tuple) or _is_new(value, seen):
            for item in value.items() if isinstance(value, Mapping) else value:
                yield from _described(item, seen)
    elif _is_new(value, seen):
        yield from _described(_contents(value), seen)


def _is_new(value: Any, seen: dict[int, Any]) -> bool:
    new = id(value) not in seen
    seen[id(value)] = value  # kept alive, so that nothing else takes its id
    return new


def _contents(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_consts
    if isinstance(value, FunctionType) and _is_users(value):
        used = {n: value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__}
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, used, enclosed
    if isinstance(value, type) and _is_users(value):
        own = {k: v for k, v in vars(value).items() if not _is_bookkeeping(k, v)}
        fields = {k: repr(f.default) for k, f in getattr(value, "model_fields", {}).items()}
        return value.__bases__, fields or own
    if isinstance(value, type | FunctionType | ModuleType):
        return value.__name__
    for wrapper in ("fget", "__func__", "__wrapped__"):
        if hasattr(value, wrapper):
            return getattr(value, wrapper)
    if isinstance(value, cached_property):
        return value.func
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.tolist() if array.dtype.hasobject else (array.shape, array.tobytes())
    if _is_users(type(value)) or isinstance(value, Model):
        return type(value), getattr(value, "__dict__", None)
    return type(value).__name__


def _is_bookkeeping(name: str, value: Any) -> bool:
    dunder = name.startswith("__") and not isinstance(value, FunctionType)
    return dunder or name.startswith(("_seqstan", "_abc"))


def _is_users(definition: Any) -> bool:
    module = str(definition.__module__)
    if is_ours(definition) or module.partition(".")[0] in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(module), "__file__", None)
    return module == "__main__" or file is None or is_local(file)


def _names(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return [*code.co_names, *inner]
