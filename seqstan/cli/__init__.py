"""The command line. Commands import their verbs late, so that help and errors come at once."""

import re
import sys
from itertools import pairwise

from seqstan.errors import InputError, SeqstanError
from seqstan.garbage import collect_seldom


def main() -> None:
    collect_seldom()
    from seqstan.cli.app import app

    for stream in (sys.stdout, sys.stderr):  # a title may hold what the console cannot show
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        _check_quotes(sys.argv[1:])
        app(prog_name="seqstan")
    except (SeqstanError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def _check_quotes(words: list[str]) -> None:
    """Windows' Command Prompt passes single quotes on, and splits what they hold at its spaces."""
    for flag, word in pairwise(words):
        if flag.startswith("--") and re.match(r"'[\w.]+=", word):
            raise InputError(
                f"{flag} {word}: this shell does not take single quotes. Put double quotes around "
                f"the whole, and single ones around any text within it, as in "
                f"--set \"failure={{on='predictive', beta=[0.01, 0.05]}}\"."
            )
