"""Telling a user's code from a library's, and pointing into it."""

import inspect
import sys
import sysconfig
import traceback
from functools import cache
from pathlib import Path
from typing import Any

from seqstan.software import PACKAGE

# A `Model`, which cannot be named here: its course calls it through this package.
AnyModel = Any
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()
_LONGEST_CAUSE = 300


def is_ours(definition: object) -> bool:
    """Whether seqstan itself defines this class or function."""
    return str(getattr(definition, "__module__", "")).partition(".")[0] == "seqstan"


def is_default(model: AnyModel, method: str) -> bool:
    """Whether the model inherits that method from `Model` itself."""
    return getattr(type(model), method).__module__ == "seqstan.models.base"


def has_visits(model: AnyModel) -> bool:
    """Whether it is a `VisitModel`."""
    return any(base.__module__ == "seqstan.models.visits" for base in type(model).__mro__)


@cache
def is_local(file: str) -> bool:
    """Whether a source file or notebook cell is the user's own, rather than installed."""
    path = Path(file).resolve()
    return not (
        file.startswith("<frozen")
        or path.suffix in (".pyx", ".pxd", ".so", ".pyd")
        or {"site-packages", "dist-packages"} & set(path.parts)
        or path.is_relative_to(PACKAGE)
        or path.is_relative_to(_STANDARD_LIBRARY)
    )


def place_of_method(model: object, method: str) -> str:
    """Like "model.py, line 12, in Mine.simulate". An inherited method has no line of the user's."""
    name = f"{type(model).__name__}.{method}"
    function = inspect.unwrap(getattr(type(model), method))
    code = getattr(function, "__code__", None)
    if code is None or is_ours(function):
        return name
    return f"{code.co_filename}, line {code.co_firstlineno}, in {name}"


def describe_exception(error: BaseException, otherwise: str) -> str:
    """The user's last line on the way to the exception, or else `otherwise`, and its cause."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if is_local(f.filename)]
    cause = f"{type(error).__name__}: {error}"[:_LONGEST_CAUSE]
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        place, line = f"{error.filename}, line {error.lineno}", error.text
        cause = f"{type(error).__name__}: {error.msg}"
    elif frames:
        last = frames[-1]
        within = "" if last.name.startswith("<") else f", in {last.name}"
        place, line = f"{last.filename}, line {last.lineno}{within}", last.line
    else:
        place, line = otherwise, None
    return f"{place}: {cause}" + (f"\n    {line.strip()}" if line else "")


# Set on a class whose module is no longer imported.
DEFINING_FILE = "_seqstan_defining_file"


def defining_file(kind: type) -> Path | None:
    """None for a class from a notebook or a prompt."""
    module = sys.modules.get(kind.__module__)
    file = vars(kind).get(DEFINING_FILE) or getattr(module, "__file__", None)
    return Path(file).absolute() if file and Path(file).is_file() else None
