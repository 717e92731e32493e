"""A Stan program as text, complete, so that it can be sent to a worker that lacks its files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from seqstan.errors import InputError
from seqstan.inputs.text import read_text

_POSITION = re.compile(r"""(?:in )?'[^'\n]*', line (\d+)""")
_EXCERPT_LINE = re.compile(r"^ +(\d+):(?=  )", re.MULTILINE)
_NOT_CODE = re.compile(r""""[^"\n]*"|//[^\n]*|/\*.*?\*/""", re.DOTALL)
_INCLUDE = re.compile(r"""#include\s+(?:"([^"\n]+)"|<([^>\n]+)>|'([^'\n]+)'|(\S+))""")
_INCLUDE_OR_NOT_CODE = re.compile(f"{_INCLUDE.pattern}|{_NOT_CODE.pattern}", re.DOTALL)
_BLOCK_NAME = re.compile(r"\s*([a-z][a-z\s]*?)\s*\{")
_CLOSING = {"(": ")", "[": "]", "{": "}", "<": ">"}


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
        # A variable's first mention is its declaration.
        name = re.compile(rf"\b{re.escape(variable)}\b")
        found = name.search(self.bare_code, *self.blocks.get("data", (0, 0)))
        return self._place(self.code.count("\n", 0, found.start()) + 1) if found else self.name

    @cached_property
    def bare_code(self) -> str:
        """With spaces in place of comments and strings."""
        return _NOT_CODE.sub(lambda text: re.sub(".", " ", text[0]), self.code)

    @cached_property
    def blocks(self) -> dict[str, tuple[int, int]]:
        """Where each block starts and stops, such as "transformed data"."""
        found, place = {}, 0
        while name := _BLOCK_NAME.match(self.bare_code, place):
            place = arguments(self.bare_code, name.end() - 1)[-1][1] + 1
            found[" ".join(name[1].split())] = (name.start(1), place)
        return found

    @cached_property
    def draws_data(self) -> bool:
        """Whether its transformed data are random, so that the seed decides the posterior."""
        return bool(re.search(r"_rng\s*\(", self.text_of("transformed data")))

    def text_of(self, block: str) -> str:
        """What its braces hold, without comments."""
        whole = self.bare_code[slice(*self.blocks.get(block, (0, 0)))]
        return whole.partition("{")[2].rpartition("}")[0].strip()

    def before(self, block: str) -> "Program":
        return Program(self.name, self.code[: self.blocks.get(block, (None,))[0]])

    def through(self, block: str) -> "Program":
        return Program(self.name, self.code[: self.blocks.get(block, (0, 0))[1]])

    def without_prints(self) -> "Program":
        """With spaces in their place, so that every position stays."""
        code = self.code
        for call in re.finditer(r"\bprint\s*\(", self.bare_code):
            start, stop = call.start(), arguments(self.bare_code, call.end() - 1)[-1][1] + 1
            code = code[:start] + re.sub(".", " ", code[start:stop]) + code[stop:]
        return replace(self, code=code)

    def _origin(self, line: int) -> tuple[str, int]:
        known = min(line, len(self.origins))
        return self.origins[known - 1] if known else (self.name, line)

    def _place(self, line: int) -> str:
        return "{}, line {}".format(*self._origin(line))


def arguments(code: str, opening: int) -> list[tuple[int, int]]:
    """The spans between the commas of the bracket that opens at a place in bare code."""
    spans, start, depth = [], opening + 1, 0
    for place in range(start, len(code)):
        mark = code[place]
        if depth == 0 and mark in (",", _CLOSING[code[opening]]):
            spans.append((start, place))
            start = place + 1
            if mark != ",":
                return spans
        depth += (mark in "([{") - (mark in ")]}")
    return [*spans, (start, len(code))]


def _expand(path: Path, parents: tuple[Path, ...]) -> list[tuple[str, tuple[str, int]]]:
    """A file's lines and their origins, with each included file on lines of its own."""
    if path.resolve() in parents:
        raise InputError(f"{path} includes itself. Remove that #include.")
    own = read_text(path, what="Stan file").splitlines()
    text, place = "".join(f"{line}\n" for line in own), 0
    lines: list[tuple[str, tuple[str, int]]] = []

    def copy(start: int, stop: int) -> None:
        numbered = enumerate(text[start:stop].splitlines(), text.count("\n", 0, start) + 1)
        lines.extend((line, (str(path), number)) for number, line in numbered)

    for include, in_comment in _includes(text):
        name = next(filter(None, include.groups()))
        # stanc looks beside the main program; people also write paths from the including file.
        places = [file.parent / name for file in (*parents[:1], path)]
        found = next((file for file in places if file.is_file()), None)
        if in_comment:
            if not (included := _as_comment(found, (*parents, path.resolve()))):
                continue
        elif found is None:
            number = text.count("\n", 0, include.start()) + 1
            raise InputError(f"{path}, line {number}: the included file '{name}' is missing.")
        else:
            included = _expand(found, (*parents, path.resolve()))
        line_start = max(text.rfind("\n", 0, include.start()) + 1, place)
        copy(place, include.start() if text[line_start : include.start()].strip() else line_start)
        lines += included
        line_end = text.index("\n", include.end()) + 1
        rest = _NOT_CODE.sub(lambda m: m[0] * (m[0][0] == '"'), text[include.end() : line_end])
        place = include.end() if rest.strip().removeprefix(";") else line_end
    copy(place, len(text))
    return lines


def _includes(text: str) -> Iterator[tuple[re.Match[str], bool]]:
    """Each #include in the code, and each that has a line of a block comment to itself."""
    for token in _INCLUDE_OR_NOT_CODE.finditer(text):
        if token[0].startswith("#"):
            yield token, False
        for line in re.compile(r"(?m)^[ \t]*(#include.*)$").finditer(text, *token.span()):
            whole = token[0].startswith("/*") and line.end() < token.end()
            if whole and (include := _INCLUDE.match(text, *line.span(1))):
                yield include, True


def _as_comment(path: Path | None, parents: tuple[Path, ...]) -> list[tuple[str, tuple[str, int]]]:
    """The lines of a file that a block comment includes, if they would leave it a comment.

    They change nothing for Stan, but stored runs know their program by a checksum that has them.
    """
    try:
        lines = _expand(path, parents) if path else []
    except InputError:
        return []
    return [] if any("*/" in line for line, _ in lines) else lines
