"""Showing results: terminal text, figures, HTML and Word."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _AlsoTheVerb(ModuleType):
    """Importing this package takes the name `seqstan.report`, which must stay callable."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    @property
    def __wrapped__(self) -> Any:  # by this name, `inspect.signature` finds the verb's own
        return import_module("seqstan.verbs.report").report


sys.modules[__name__].__class__ = _AlsoTheVerb
