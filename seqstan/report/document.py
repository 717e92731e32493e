"""The blocks that describe a report's content, apart from how HTML or Word lays it out.

A plain string is a paragraph. A block that is empty or None is left out, and so is a section
without blocks.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from seqstan.report.base import TextTable


@dataclass(frozen=True)
class Plot:
    """A figure, which is left out if `draw` has nothing to draw."""

    name: str
    draw: Callable[[], Any]
    caption: str


@dataclass(frozen=True)
class _Text:
    text: str

    def __bool__(self) -> bool:
        return bool(self.text)


class NewPage:
    """In print, what follows starts a page."""


class Heading(_Text):
    """A heading within a section."""


class Verdict(_Text):
    """A decision, set large."""


class Code(_Text):
    """A command, a spec or a program, whose lines and spaces are kept."""


@dataclass(frozen=True)
class _Texts:
    texts: Sequence[str]

    def __bool__(self) -> bool:
        return any(self.texts)


class Bullets(_Texts):
    """A list of statements."""


class Alert(_Texts):
    """Warnings, set apart so that no reader passes over them."""


Block = str | TextTable | Plot | Heading | Verdict | Code | Bullets | Alert | NewPage
Blocks = Iterable[Block | None]


class Document:
    """A report: an `opening` below its title, and then its `sections` by their headings.

    The `audience` says who may read it, where not everyone may.
    """

    def __init__(
        self, title: str, sections: Mapping[str, Blocks], opening: Blocks = (), audience: str = ""
    ) -> None:
        self.title, self.audience, self.opening = title, audience, present(opening)
        kept = {heading: present(blocks) for heading, blocks in sections.items()}
        self.sections = {heading: blocks for heading, blocks in kept.items() if blocks}


def present(blocks: Blocks) -> list[Block]:
    return [block for block in blocks if block]


def paragraph(*sentences: str) -> str:
    """Join those sentences that are not empty."""
    return " ".join(filter(None, sentences))
