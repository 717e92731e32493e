"""`init`: a commented spec to start from, and for `custom` a model to edit."""

import os
import re
import tomllib
from pathlib import Path

from seqstan.errors import InputError, suggest
from seqstan.models.registry import BUILT_IN
from seqstan.software import PACKAGE, STAN_MODELS

_TEMPLATES = PACKAGE / "templates"
_EXAMPLES = STAN_MODELS.parent / "examples"
_TABLE_OR_KEY = re.compile(r"\[(?P<table>[\w.]+)\]|(?P<key>\w+)\s*=")
_COMMENT_COLUMN = 28


def init(model: str, folder: str | os.PathLike[str] = ".") -> list[Path]:
    """Write MODEL.toml and the files that it needs. Returns their paths, the spec's first.

    `model` is a built-in model's name, or "custom". If any of the files exists, none is written.
    """
    if model not in (names := [*BUILT_IN, "custom"]):
        raise InputError(f"There is no model '{model}'. {suggest(str(model), names)}")
    source = _starting_spec(model)
    text = source.read_text(encoding="utf-8")
    needed = ["custom.py", "custom.stan"] if model == "custom" else []
    if covariates := tomllib.loads(text).get("covariates", {}).get("file"):
        needed.append(covariates)
    contents = {f"{model}.toml": _commented(text, model).encode()}
    contents |= {name: (source.parent / name).read_bytes() for name in needed}
    return _write_all({Path(folder).expanduser() / name: data for name, data in contents.items()})


def _starting_spec(model: str) -> Path:
    """A template where there is one, and else the model's example."""
    for path in (_TEMPLATES / f"{model}.toml", _EXAMPLES / f"{model}.toml"):
        if path.is_file():
            return path
    return next(
        path
        for path in sorted(_EXAMPLES.glob("*.toml"))
        if tomllib.loads(path.read_text(encoding="utf-8"))["model"].get("name") == model
    )


def _commented(text: str, model: str) -> str:
    comments = tomllib.loads((_TEMPLATES / "comments.toml").read_text(encoding="utf-8"))
    lines = [f"# Edit this, then run: seqstan check {model}.toml, and seqstan design {model}.toml"]
    table = ""
    for line in text.splitlines():
        comment = None
        if match := _TABLE_OR_KEY.match(line):
            table = match["table"] or table
            comment = comments.get(match["table"] or f"{table}.{match['key']}")
        lines.append(
            f"{line:{_COMMENT_COLUMN}}  # {comment}" if comment and "#" not in line else line
        )
    return "\n".join(lines) + "\n"


def _write_all(contents: dict[Path, bytes]) -> list[Path]:
    for path in contents:
        if os.path.lexists(path):
            raise InputError(f"'{path}' exists already. Move it, or choose another folder.")
    written: list[Path] = []
    try:
        for path, data in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(data)
    except OSError as error:
        for partial in written:
            partial.unlink()
        raise InputError(f"'{path}' cannot be written: {error.strerror}.") from None
    return written
