"""A digest of a user's model, which changes when the model does."""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from seqstan.models import calls
from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_local, is_ours
from seqstan.models.shared.scenarios import draw_parameters
from seqstan.models.user.loading import source_files
from seqstan.spec import Spec

_SAMPLED_SIZE = 60


def fingerprint(model: Model, spec: Spec) -> str:
    """Empty for a built-in model. It does not depend on where the model's files lie."""
    if spec.model.name is not None:
        return ""
    # A script that defines its model also holds the spec, which may change.
    script = getattr(sys.modules["__main__"], "__file__", None)
    files = [file for file in source_files(model) if not (script and file.samefile(script))]
    parts = [file.read_bytes().replace(b"\r\n", b"\n") for file in files]
    if spec.model.object is not None:
        parts += _described(spec.model.object, {})
    return hashlib.sha256(b"\0".join([*parts, *_behaviour(model, spec)])).hexdigest()


def _behaviour(model: Model, spec: Spec) -> Iterator[bytes]:
    """One small trial per scenario, for what code does not show, such as a file that it reads."""
    analyses = spec.analyses
    n = max(analyses.smallest_n, int(_SAMPLED_SIZE / analyses.multiples[-1]))
    course = model.course(spec, analyses.sizes[0] if analyses.sizes else n)
    for name in sorted(spec.scenarios):
        rng = np.random.default_rng(0)
        looks = course.run(draw_parameters(model, spec.scenarios[name], 2, rng), 2, rng)
        data = calls.stan_data(model, calls.one_trial(model, looks[-1].patients, 0))
        # Single precision, since the last digits differ between machines.
        yield from (np.asarray(data[key], dtype=np.float32).tobytes() for key in sorted(data))


def _described(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """A model from a notebook has no file: this is its code, and the values that the code uses."""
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
