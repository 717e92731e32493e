"""A Stan program as text, complete, so that it can be sent to a worker that lacks its files."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from seqstan.errors import InputError
from seqstan.inputs.text import read_text

_INCLUDE = re.compile(r"""\s*#include\s+(?:"([^"]+)"|<([^>]+)>|'([^']+)'|(\S+))""")
_POSITION = re.compile(r"""(?:in )?'[^'\n]*', line (\d+)""")
_EXCERPT_LINE = re.compile(r"^ +(\d+):(?=  )", re.MULTILINE)
_DATA_BLOCK = re.compile(r"(?:\A|\})\s*data\s*\{([^}]*)")
_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)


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

        message = _EXCERPT_LINE.sub(lambda m: f"{self._origin(int(m[1]))[1]:6}:", message)
        return _POSITION.sub(lambda m: f"in {self._place(int(m[1]))}", message).strip()

    def declaration(self, variable: str) -> str:
        """The file and line that declare a data variable, or failing that the program's name."""
        code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), self.code)
        # A variable's first mention is its declaration.
        block, name = _DATA_BLOCK.search(code), re.compile(rf"\b{re.escape(variable)}\b")
        found = block and name.search(code, *block.span(1))
        return self._place(code.count("\n", 0, found.start()) + 1) if found else self.name

    def _origin(self, line: int) -> tuple[str, int]:
        known = min(line, len(self.origins))
        return self.origins[known - 1] if known else (self.name, line)

    def _place(self, line: int) -> str:
        return "{}, line {}".format(*self._origin(line))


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
