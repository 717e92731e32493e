"""How a result came to be: its steps, what it depends on, and the command that reproduces it."""

import json
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

SPEC = "spec.toml"  # its name in a run's folder
TRIALS, DRAFT = "simulation.trials", "simulation.draft"
# The keys of `identity` that describe the model. Runs of format 1 have the last for the first.
FINGERPRINT, STAN_PROGRAM, MODEL_DIGEST = "the model", "the Stan program", "the model's code"
TARGETS = (
    "success.alpha",
    "success.alpha_limit",
    "success.spending",
    "failure.alpha",
    "failure.beta",
    "failure.spending",
    "search.power",
)


@dataclass(frozen=True)
class Step:
    """One call of a verb. `spec` is as in `Inputs`."""

    verb: str
    spec: dict[str, Any]
    n: int | None = None
    confirm: bool = True


@dataclass(frozen=True)
class Manifest:
    """How a run was made. Its own step is last, and earlier ones made `inherited` simulations."""

    steps: list[Step]
    identity: dict[str, Any]
    versions: dict[str, str]
    finished: bool = False
    keep_all_draws: bool = False
    inherited: int = 0
    simulations: list[str] = field(default_factory=list)
    draws: list[dict[str, Any]] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)
    derives_trials: bool = False  # from the simulations, so that the folder has no table of them

    @property
    def step(self) -> Step:
        return self.steps[-1]

    @property
    def is_draft(self) -> bool:
        return DRAFT in self.identity


def command_of(manifest: Manifest, folder: Path | None) -> str:
    """Every step that led to the result, into new folders beside `folder`."""
    spec = SPEC if folder is None else (folder / SPEC).as_posix()
    named = folder is not None and folder.name not in ("", "..")
    again = f"{folder.as_posix()}-again" if folder and named else "again"
    engine = manifest.identity["simulation.engine"]
    commands, out, previous = [], again, manifest.step.spec
    for number, step in enumerate(manifest.steps, start=1):
        if step.verb == "recalibrate":
            words = [out, *_changes(previous, step.spec), *(["--confirm"] if step.confirm else [])]
            out = f"{again}-{number}"
        else:
            words = [spec, *_changes(manifest.step.spec, step.spec)]
            words += ["--set", f"simulation.engine={engine}"]
            words += [] if step.n is None else ["--n", str(step.n)]
        commands.append(" ".join(map(_quoted, ["seqstan", step.verb, *words, "--out", out])))
        previous = step.spec
    return " && ".join(commands)


def _changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before, after = flattened(old), flattened(new)
    gone = [key if key.split(".")[0] in new else key.split(".")[0] for key in before.keys() - after]
    words = [word for key in sorted(set(gone)) for word in ("--unset", key)]
    for key, value in after.items():
        if before.get(key) != value:
            words += ["--set", f"{key}={_literal(value)}"]
    return words


def _literal(value: Any) -> str:
    """A value as TOML. Windows gets single quotes, since its shells disagree about double ones."""
    text = json.dumps(value, ensure_ascii=False)
    plain = not re.search(r"['\\]", text)
    return text.replace('"', "'") if sys.platform == "win32" and plain else text


def _quoted(word: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(word)
    if '"' in word:
        return subprocess.list2cmdline([word])
    return word if re.fullmatch(r"[\w=:./+-]+", word) else f'"{word}"'


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def changed_keys(old: Manifest, new: Manifest) -> list[str]:
    """The keys of the spec and the engine that differ. `store/recognition.py` compares models."""
    before, after = old.identity, new.identity
    given = flattened(old.step.spec).keys() | flattened(new.step.spec).keys()
    ignored = [FINGERPRINT, STAN_PROGRAM, MODEL_DIGEST]
    if old.is_draft != new.is_draft:  # "auto" means another engine in a draft
        ignored.append("simulation.engine")
    return [
        key
        for key in {**after, **before}
        if before.get(key) != after.get(key)
        and key not in ignored
        # A default that only one of them has belongs to a key that a later release added.
        and (key in given or (key in before and key in after))
    ]


def difference(key: str, before: dict[str, Any], after: dict[str, Any]) -> str:
    if key.startswith("the ") or key.endswith(".file"):
        return f"{key} has changed"
    old, new = (
        json.dumps(side[key], ensure_ascii=False) if key in side else "left out"
        for side in (before, after)
    )
    return f"{key} was {old} and is now {new}"


def same_release(old: Manifest, new: Manifest) -> bool:
    return all(old.versions.get(key) == new.versions[key] for key in ("seqstan", "seqstan_source"))
