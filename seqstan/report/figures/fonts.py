"""Installed fonts for the characters that matplotlib's own font lacks, such as Chinese ones."""

from contextlib import suppress
from functools import cache

from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text


def add_fallback_fonts(text: Text) -> None:
    if not (words := text.get_text()).isascii():
        own = text.get_fontproperties()
        needed = [_family_with(character) for character in _lacking(words, own)]
        text.set_fontfamily([*dict.fromkeys([*own.get_family(), *filter(None, needed)])])


def can_draw(words: str) -> bool:
    return all(map(_family_with, _lacking(words, FontProperties())))


def _lacking(words: str, properties: FontProperties) -> list[str]:
    font = get_font(findfont(properties))
    return [c for c in words if not c.isascii() and not font.get_char_index(ord(c))]


@cache
def _family_with(character: str) -> str | None:
    """The plainest installed font that has the character. Last Resort has a box for every one."""
    for entry in sorted(
        fontManager.ttflist, key=lambda e: (e.style != "normal", "Sans" not in e.name, e.name)
    ):
        with suppress(OSError, RuntimeError):  # removed since matplotlib listed it, or unreadable
            is_real = "lastresort" not in entry.name.lower().replace(" ", "")
            if is_real and get_font(entry.fname).get_char_index(ord(character)):
                return entry.name
    return None
