"""Results as HTML. Every text passes through Jinja's escaping, and none is marked safe."""

from functools import cache
from importlib import import_module
from typing import Any

import jinja2

# The modules of this package that the templates call by name.
_MODULES = (
    "allocation", "compared", "computation", "drift", "facts", "figures", "formats", "further",
    "limits", "optimum", "pending", "protocol", "rule_tables", "sentences", "sweeps", "tables",
)  # fmt: skip


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("seqstan.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    modules = {name: import_module(f"seqstan.report.{name}") for name in _MODULES}
    environment.globals.update(modules)
    environment.filters["rules"] = modules["protocol"].rules_paragraph
    return environment
