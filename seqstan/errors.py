"""The errors that seqstan raises on purpose. Their messages are written for the user."""

from collections.abc import Iterable
from difflib import get_close_matches


class SeqstanError(Exception):
    """A run that cannot give a trustworthy answer. The command line exits with status 1."""


class InputError(SeqstanError, ValueError):
    """A spec, model, data file or argument that needs mending. The command line exits with 2."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown name: its nearest match, or else every choice."""
    names = list(choices)
    if close := get_close_matches(word.lower(), names, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Use one of: {', '.join(names)}." if names else "Remove it."
