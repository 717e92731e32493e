"""A Stan program as text, complete, so that it can be sent to a worker that lacks its files."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from seqstan.errors import InputError
from seqstan.inputs.text import read_text

_INCLUDE = re.compile(r"""\s*#include\s+(?:"([^"]+)"|<([^>]+)>|'([^']+)'|(\S+))""")
_POSITION = re.compile(r"""(?:in )?'[^'\n]*', line (\d+)""")


@dataclass(frozen=True)
class Program:
    """`origins` gives the file and line that each line of `code` came from."""

    name: str
    code: str
    origins: tuple[tuple[str, int], ...] = field(default=(), compare=False, repr=False)

    @classmethod
    def read(cls, path: Path) -> "Program":
        lines = _expand(path, ())
        code = "\n".join(text for text, _ in lines) + "\n"
        return cls(path.name, code, tuple(origin for _, origin in lines))

    def locate(self, message: str) -> str:
        """Stan's message, with its positions pointing into the user's own files."""

        def origin(match: re.Match[str]) -> str:
            line = min(int(match[1]), len(self.origins))
            file, line = self.origins[line - 1] if line else (self.name, int(match[1]))
            return f"in {file}, line {line}"

        return _POSITION.sub(origin, message).strip()


def _expand(path: Path, parents: tuple[Path, ...]) -> list[tuple[str, tuple[str, int]]]:
    if path.resolve() in parents:
        raise InputError(f"{path} includes itself. Remove that #include.")
    lines = []
    for number, line in enumerate(read_text(path, what="Stan file").splitlines(), start=1):
        if match := _INCLUDE.match(line):
            name = next(filter(None, match.groups()))
            # stanc looks beside the main program; people also write paths from the including file.
            places = [file.parent / name for file in (*parents[:1], path)]
            found = next((place for place in places if place.is_file()), None)
            if found is None:
                raise InputError(f"{path}, line {number}: the included file '{name}' is missing.")
            lines += _expand(found, (*parents, path.resolve()))
        else:
            lines.append((line, (str(path), number)))
    return lines
