"""A document as HTML. Every text passes through Jinja's escaping, and none is marked safe."""

import re
from functools import cache

import jinja2

from seqstan.report import figures
from seqstan.report.document import Blocks, Document, present


def as_page(document: Document) -> str:
    """One page that needs no other file."""
    return _environment().get_template("page.html").render(document=document)


def as_fragment(blocks: Blocks) -> str:
    """The output of a notebook's cell, which styles only itself."""
    return _environment().get_template("fragment.html").render(blocks=present(blocks))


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
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["anchor"] = lambda heading: re.sub(r"\W+", "-", heading.lower())
    environment.filters["drawn"] = lambda plot: figures.pictures.picture(plot.draw, "svg")
    return environment
