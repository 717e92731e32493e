"""The command line that reproduces a run."""

import json
import shlex
from pathlib import Path
from typing import Any

from seqstan.store.inputs import SPEC, flattened
from seqstan.store.manifest import Manifest


def command_of(manifest: Manifest, folder: Path | None) -> str:
    """Every step that led to the result, into new folders beside `folder`."""
    spec = SPEC if folder is None else (folder / SPEC).as_posix()
    named = folder is not None and folder.name not in ("", "..")
    again = f"{folder.as_posix()}-again" if folder and named else "again"
    engine = manifest.identity["simulation.engine"]
    commands, out, previous = [], again, manifest.step.spec
    for number, step in enumerate(manifest.steps, start=1):
        if step.verb == "recalibrate":
            words = [out, *_changes(previous, step.spec), *["--confirm"] * step.confirm]
            out = f"{again}-{number}"
        else:
            words = [spec, *_changes(manifest.step.spec, step.spec)]
            words += ["--set", f"simulation.engine={engine}"]
            words += ["--n", str(step.n)] * (step.n is not None)
        commands.append(shlex.join(["seqstan", step.verb, *words, "--out", out]))
        previous = step.spec
    return " && ".join(commands)


def _changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before, after = flattened(old), flattened(new)
    gone = [key if key.split(".")[0] in new else key.split(".")[0] for key in before.keys() - after]
    words = [word for key in sorted(set(gone)) for word in ("--unset", key)]
    for key, value in after.items():
        if before.get(key) != value:
            words += ["--set", f"{key}={json.dumps(value, ensure_ascii=False)}"]
    return words
