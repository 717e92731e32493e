"""From a file or a dict, with overrides, to the plain values of a spec."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from seqstan.errors import InputError
from seqstan.inputs.text import Decoded, decode, describe, read_bytes
from seqstan.limits import MAX_SPEC_BYTES
from seqstan.spec.distributions import Distribution
from seqstan.spec.messages import BadKeyError


def read_values(source: Any, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(source, Mapping):
        values, folder = plain_values(source), Path.cwd()
    elif isinstance(source, str | os.PathLike):
        values, folder = _read(Path(source)), Path(source).resolve().parent
    else:
        raise InputError(f"A spec is a path, a dict or a Spec, not {type(source).__name__}.")
    if "model" in values and not isinstance(values["model"], dict | str):
        values["model"] = {"object": values["model"]}
    for key, value in (overrides or {}).items():
        _assign(values, key, plain_values(value))
    for table in (values.get("model"), values.get("covariates")):
        if isinstance(table, dict) and isinstance(table.get("file"), str):
            table["file"] = str(folder / Path(table["file"]).expanduser())
    return values


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line: a TOML value, or else a string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"'{text}' is not KEY=VALUE. Write it like search.power=0.9.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def _decoded(path: Path) -> Decoded:
    return decode(read_bytes(path, what="spec", limit=MAX_SPEC_BYTES), describe(path, "spec"))


def _read(path: Path) -> dict[str, Any]:
    text = _decoded(path).text
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        position = re.search(r"at line (\d+), column (\d+)", str(error))
        line = text.split("\n")[int(position[1]) - 1] if position else ""
        remedy = 'Text needs straight quotes ("beta(1, 1)"), and numbers a decimal point.'
        if re.search("overwrite|twice|redefine", str(error)):
            remedy = "Give each key and each table once."
        elif position and (foreign := re.search(r"[^\0-~]", line[int(position[2]) - 1 :][:1])):
            remedy = _retype(foreign[0]) or remedy
        shown = f"\n    {line.strip()[:120]}\n" if line.strip() else " "
        raise InputError(f"{path} is not valid TOML: {error}.{shown}{remedy}") from None


def _retype(character: str) -> str | None:
    """Advice on a character from a word processor or a web page that looks like a plain one."""
    plain = {"Zs": "an ordinary space", "Pd": "a hyphen", "Sm": "plain ASCII"}
    plain |= dict.fromkeys(("Pi", "Pf"), 'straight quotes ("beta(1, 1)")')
    if (category := unicodedata.category(character)).startswith("L"):
        return None
    remedy = f"Type {plain[category]} in its place" if category in plain else "Delete it"
    name = unicodedata.name(character, "hidden character").lower()
    return f"The line holds a {name} (U+{ord(character):04X}) at that column. {remedy}."


def guessed_encoding(source: Any) -> Iterator[str]:
    """A warning if a value in a spec's file hangs on a guess at the file's encoding."""
    if isinstance(source, str | os.PathLike) and Path(source).is_file():
        text, guess = _decoded(Path(source))
        if guess and (doubtful := next(_beyond_ascii(tomllib.loads(text)), None)):
            yield (
                f"{Path(source).name} is not valid UTF-8, so its encoding was guessed, as {guess}. "
                f"If '{doubtful}' is not what it says, save it again as UTF-8."
            )


def _beyond_ascii(value: Any) -> Iterator[str]:
    if isinstance(value, str) and not value.isascii():
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _beyond_ascii(item)


def plain_values(value: Any) -> Any:
    """A copy in built-in types, since scripts pass NumPy values and paths."""
    if isinstance(value, Mapping):
        # None stands for a key left out, since TOML has no such value.
        return {key: plain_values(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Distribution):
        return value.text
    if isinstance(value, list | tuple | range):
        return [plain_values(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _key_parts(key: str, model: Any) -> list[str]:
    """Split a dotted key, except within an arm's name such as "2.5 mg", quoted or not."""
    arms = model.get("arms") if isinstance(model, dict) else None
    for arm in sorted(map(str, arms), key=len, reverse=True) if isinstance(arms, list) else []:
        if found := re.fullmatch(rf"""(.+)\.\s*(["']?){re.escape(arm)}\2\s*""", key):
            return [*map(str.strip, found[1].split(".")), arm]
    return [name.strip() for name in key.split(".")]


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = names = _key_parts(key, values.get("model"))
    if not all(names):
        raise InputError(f"'{key}' is not a key. Write it like search.power.")
    for name in tables:
        if value is None and name not in values:
            return
        values = values.setdefault(name, {})
        if not isinstance(values, dict):
            raise BadKeyError(key, value, f"{name} is not a table. Set {name} as a whole.")
    if value is None:
        values.pop(last, None)
    else:
        values[last] = value
