"""A model that was given as an object has no file. This finds its code, and the values it uses.

Stored runs hold digests of what is found, so a change here must leave every digest as it was.
"""

import ast
import dis
import linecache
import os
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cached_property, lru_cache
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from pydantic import BaseModel

from seqstan.models.base import Model
from seqstan.models.calls.user_code import is_local, is_ours

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_WRAPPED = ("fget", "__func__", "__wrapped__", "pyfunc")
# What partial functions and SciPy's frozen distributions were given.
_ARGUMENTS = ("func", "args", "keywords", "kwds")


class Definitions:
    """`functions` are all of the user's that the model reaches, and `values` all else, as text."""

    def __init__(self, model: Any) -> None:
        kind = model if isinstance(model, type) else type(model)
        # A model that is installed is the user's all the same.
        ancestors = (base for base in kind.__mro__ if issubclass(base, Model) and not is_ours(base))
        self._packages = {_package(base) for base in ancestors}
        self._seen: dict[int, Any] = {}
        self.functions: list[FunctionType] = []
        # A class and an instance that holds nothing are one model.
        self.values = "\n".join(self._described([kind, {} if model is kind else _held(model)]))

    def _described(self, value: Any) -> Iterator[str]:
        if isinstance(value, Enum):
            yield from self._described(value.value)
        elif isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
            yield from self._described(value.item())
        elif isinstance(value, float):
            yield f"{value:.9g}"  # the last digits differ between machines
        elif isinstance(value, PurePath) or (isinstance(value, str) and os.path.isabs(value)):  # noqa: PTH117
            yield PurePath(value).name  # a model may move
        elif value is None or isinstance(value, str | bytes | Number | range | slice):
            yield repr(value)
        elif isinstance(value, set | frozenset):
            yield from sorted(",".join(self._described(item)) for item in value)
        elif isinstance(value, tuple) or id(value) not in self._seen:
            self._seen[id(value)] = value  # kept alive, so that nothing else takes its id
            if isinstance(value, list | tuple | Mapping):
                yield f"{len(value)} items"
                for item in value.items() if isinstance(value, Mapping) else value:
                    yield from self._described(item)
            else:
                yield from self._described(self._contents(value))

    def _contents(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and self._is_users(value):
            self.functions.append(value)
            cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
            enclosed = {name: cells[name].cell_contents for name in sorted(cells)}
            return value.__defaults__, value.__kwdefaults__, globals_of(value), enclosed
        if isinstance(value, type) and self._is_users(value):
            bases = [base for base in value.__bases__ if self._is_users(base)]
            own = {
                name: member for name, member in vars(value).items() if _is_written(name, member)
            }
            if issubclass(value, BaseModel):
                own = {
                    name: member for name, member in own.items() if not name.startswith("model_")
                }
                own |= {k: f.default for k, f in value.model_fields.items() if not f.is_required()}
            return bases, sorted(own.items())
        if isinstance(value, ModuleType) and self._is_users(value):
            return sorted(item for item in vars(value).items() if not item[0].startswith("__"))
        if isinstance(value, ModuleType | type):
            return value.__name__
        if isinstance(value, cached_property):
            return value.func
        for key in _WRAPPED:
            if isinstance(inner := getattr(value, key, None), FunctionType) and self._is_users(
                inner
            ):
                return inner, getattr(value, "__self__", None)
        if hasattr(value, "__array__"):
            return np.asarray(value).tolist(), list(getattr(value, "columns", ()))
        if self._is_users(type(value)) or isinstance(value, Model | SimpleNamespace):
            return type(value), _held(value)
        # The rest of a library's object changes with the library's version.
        name = getattr(value, "__name__", None) or getattr(
            getattr(value, "dist", None), "name", None
        )
        return name, [getattr(value, key) for key in _ARGUMENTS if hasattr(value, key)]

    def _is_users(self, definition: Any) -> bool:
        if isinstance(definition, FunctionType):  # a decorator's wrapper borrows its `__module__`
            name = definition.__globals__.get("__name__")
        else:
            name = getattr(definition, "__module__", definition.__name__)
        package, file = (
            str(name).partition(".")[0],
            getattr(sys.modules.get(str(name)), "__file__", None),
        )
        if package in self._packages or package == "__main__":
            return True
        if package == "seqstan" or package in sys.stdlib_module_names:
            return False
        return file is None or is_local(file)


def globals_of(function: FunctionType) -> dict[str, Any]:
    """The global variables that it reads, by name."""
    names = {
        step.argval
        for code in _nested(function.__code__)
        for step in dis.get_instructions(code)
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not step.argval.startswith("__")
    }
    return {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }


def source_of(function: FunctionType) -> str | None:
    """Its syntax, in a form that every Python shares. None if its text is gone, or has changed."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    tree, compiled = _parsed(text)
    if (code.co_firstlineno, bytecode_of(code)) not in compiled:
        return None
    starts = {
        node: min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
        for node in ast.walk(tree)
        if isinstance(node, _FUNCTIONS)
    }
    return "".join(syntax_of(node) for node, line in starts.items() if line == code.co_firstlineno)


def syntax_of(node: Any) -> str:
    """Like `ast.dump`, without the empty fields and pieces of f-strings that Pythons differ in."""
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.JoinedStr):
        node = [part for part in node.values if getattr(part, "value", None) != ""]
    if isinstance(node, list):
        return f"[{','.join(map(syntax_of, node))}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    parts = (f"{k}={syntax_of(v)}" for k, v in sorted(ast.iter_fields(node)) if v not in (None, []))
    return f"{type(node).__name__}({','.join(parts)})"


def bytecode_of(code: Any) -> str:
    """It holds for one version of Python, and does not depend on where the code stands."""
    if isinstance(code, frozenset):
        return repr(sorted(map(repr, code)))
    if not isinstance(code, CodeType):
        return repr(code)
    return repr((code.co_code, code.co_names, [bytecode_of(value) for value in code.co_consts]))


@lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[ast.Module, set[tuple[int, str]]]:
    """With what it compiles to: as a file, and a statement at a time, as in a notebook."""
    try:
        tree = ast.parse(text)
        units = [tree, *(ast.Module([statement], []) for statement in tree.body)]
        flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
        modules = [compile(unit, "", "exec", flags, dont_inherit=True) for unit in units]
    except (SyntaxError, ValueError):
        return ast.Module([], []), set()
    return tree, {(c.co_firstlineno, bytecode_of(c)) for module in modules for c in _nested(module)}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from _nested(value)


def _held(instance: Any) -> dict[str, Any]:
    held = getattr(instance, "__dict__", {})
    return {name: held[name] for name in sorted(held) if _is_written(name, None)}


def _is_written(name: str, member: Any) -> bool:
    """False for what Python or seqstan adds to a class. The Stan file counts by its text."""
    if not (name.startswith("_") and name.endswith("_")):
        return name != "stan_file" and not name.startswith(("_seqstan", "_abc"))
    special = name.startswith("__") and not name.startswith("__annotate")
    if not (special and isinstance(member, FunctionType)):
        return False
    defined_as = member.__code__.co_qualname
    return defined_as.endswith(f".{name}") and "__create_fn__" not in defined_as  # by dataclasses


def _package(definition: Any) -> str:
    return str(definition.__module__).partition(".")[0]
