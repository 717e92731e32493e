"""The command line. Commands import their verbs late, so that help and errors come at once."""

import sys

from seqstan.errors import InputError, SeqstanError


def main() -> None:
    from seqstan.cli.app import app

    for stream in (sys.stdout, sys.stderr):  # a title may hold what the console cannot show
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="seqstan")
    except (SeqstanError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
