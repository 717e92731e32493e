"""Showing results: terminal text, figures and HTML."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _AlsoTheVerb(ModuleType):
    """Importing this package takes the name `seqstan.report`, which must stay callable."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return import_module("seqstan.verbs.report").report(*arguments, **keywords)


sys.modules[__name__].__class__ = _AlsoTheVerb
