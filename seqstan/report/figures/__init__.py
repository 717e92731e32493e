"""Matplotlib figures. They never pass through pyplot, so they need no display and no closing."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any


def __getattr__(name: str) -> Any:
    """Import a figure's module on first use, so that printing a result never loads matplotlib."""
    if name.startswith("_") or not find_spec(f"{__name__}.{name}"):  # pickle asks every module
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
