"""A user's own model, from a file or an object, made ready to travel to workers."""

import copy
import importlib
import io
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from seqstan.errors import InputError
from seqstan.inputs.text import read_text
from seqstan.models.base import Model
from seqstan.models.calls.user_code import (
    DEFINING_FILE,
    defining_file,
    describe_exception,
    is_local,
    is_ours,
)
from seqstan.models.user.protocol import check_protocol
from seqstan.spec.messages import BadKeyError
from seqstan.spec.spec import ModelChoice

_SOURCE_FILES = "_seqstan_source_files"


def load_user_model(choice: ModelChoice) -> Model:
    """`cloudpickle.dumps` of the model holds all of its code that is not installed."""
    files: list[Path] = []
    if choice.file is None:
        model = _instance(choice.object)
    else:
        model, files = _from_file(Path(choice.file))
    check_protocol(model)
    files += [Path(str(module.__file__)) for module in _send_by_value(model)]
    setattr(model, _SOURCE_FILES, list(dict.fromkeys(files)))
    return model


def source_files(model: Model) -> list[Path]:
    """The Python files of a user's model, its own first. A notebook's cells are not files."""
    return list(getattr(model, _SOURCE_FILES, []))


def _instance(given: Any) -> Model:
    if isinstance(given, Model):
        return copy.copy(given)
    if not (isinstance(given, type) and issubclass(given, Model)):
        found = given.__name__ if isinstance(given, type) else f"a {type(given).__name__}"
        raise InputError(f"A model is a subclass of seqstan.Model or an instance, not {found}.")
    try:
        return given()
    except Exception as error:
        place = str(defining_file(given) or given.__name__)
        remedy = f"If it needs arguments, give an instance: model = {given.__name__}(...)."
        raise InputError(f"{describe_exception(error, place)}\n{remedy}") from error


def _from_file(path: Path) -> tuple[Model, list[Path]]:
    if path.suffix == ".stan":
        remedy = "give the model's Python file, which names the Stan file. See seqstan init custom."
        raise BadKeyError("model.file", str(path), remedy)
    source = read_text(path, what="model file")
    module = ModuleType(f"user_model_{uuid.uuid4().hex}")
    module.__file__ = str(path)
    with _imports_beside(module, path.parent) as modules:
        try:
            exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(describe_exception(error, str(path))) from error
        given = _chosen(module)
        # Both need the modules, which are about to leave sys.modules.
        for base in (given if isinstance(given, type) else type(given)).__mro__:
            if issubclass(base, Model) and not is_ours(base):
                setattr(base, DEFINING_FILE, defining_file(base))
        model = _instance(given)
        check_protocol(model)
    return model, [Path(file) for m in modules if (file := getattr(m, "__file__", None))]


@contextmanager
def _imports_beside(module: ModuleType, folder: Path) -> Iterator[list[ModuleType]]:
    """Lets `module` import its neighbours, then forgets them all, and lists them.

    Forgotten modules are pickled by value, are read afresh after an edit, and cannot be mistaken
    for another model's helpers of the same name.
    """
    before, modules = set(sys.modules), [module]
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    # Cached bytecode would litter the folder, and misses an edit made within the same second.
    writing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield modules
    finally:
        sys.dont_write_bytecode = writing
        new = [name for name in sorted(set(sys.modules) - before) if _lies_in(name, folder)]
        modules += [sys.modules.pop(name) for name in new]
        del sys.modules[module.__name__]
        sys.path.remove(str(folder))


def _lies_in(name: str, folder: Path) -> bool:
    top = name.partition(".")[0]
    found = getattr(sys.modules.get(top), "__spec__", None)
    places = [found.origin, *(found.submodule_search_locations or ())] if found else []
    return any(place and Path(place).parent == folder and is_local(place) for place in places)


def _chosen(module: ModuleType) -> Any:
    def is_model_class(value: Any) -> bool:
        return isinstance(value, type) and issubclass(value, Model)

    named = vars(module).get("model")
    if isinstance(named, Model) or is_model_class(named):
        return named
    classes = {v for v in vars(module).values() if is_model_class(v) and not is_ours(v)}
    own = {c for c in classes if c.__module__ == module.__name__} or classes
    last = [c for c in own if not any(c in other.__mro__[1:] for other in own)]
    if not last:
        remedy = "Write one, as in: class MyModel(seqstan.Model). See seqstan init custom."
        raise InputError(f"{module.__file__} defines no subclass of seqstan.Model. {remedy}")
    if len(last) > 1:
        names = sorted(c.__name__ for c in last)
        remedy = f"Choose one with a last line such as: model = {names[0]}"
        raise InputError(f"{module.__file__} defines {' and '.join(names)}. {remedy}")
    return last[0]


class _LocalModules(cloudpickle.Pickler):
    """Marks each of the user's imported modules to be pickled by value, as it meets them."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.modules: list[ModuleType] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ModuleType | FunctionType | type):
            name = obj.__name__ if isinstance(obj, ModuleType) else obj.__module__
            module = sys.modules.get(name)
            file = getattr(module, "__file__", None) or ""
            local = file.endswith(".py") and is_local(file)
            if module and local and module not in self.modules:
                cloudpickle.register_pickle_by_value(module)
                self.modules.append(module)
        return super().reducer_override(obj)


def _send_by_value(model: Model) -> list[ModuleType]:
    pickler = _LocalModules()
    try:
        pickler.dump(model)
    except (pickle.PicklingError, TypeError, ValueError, RecursionError):
        # A large package under development may not travel, yet workers may well import it.
        for module in pickler.modules:
            cloudpickle.unregister_pickle_by_value(module)
        try:
            cloudpickle.dumps(model)
        except (pickle.PicklingError, TypeError, ValueError, RecursionError) as error:
            raise InputError(
                f"{defining_file(type(model)) or model.label}: the model cannot be sent to worker "
                f"processes ({error}). Keep open files, locks and connections out of the model, "
                "its helper modules and the global variables that it uses."
            ) from None
    return pickler.modules
