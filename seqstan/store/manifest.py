"""run.json: what a folder holds, and how it came to."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.results.provenance import Manifest, Step
from seqstan.store import FORMAT
from seqstan.store.files import as_json, damaged, read_json

MANIFEST = "run.json"


def manifest_json(manifest: Manifest) -> str:
    return as_json({"format": FORMAT, **asdict(manifest)})


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    values = read_versioned(path)
    try:
        steps = [Step(**_known(Step, step)) for step in values["steps"]]
        manifest = Manifest(**_known(Manifest, values | {"steps": steps}))
        _ = manifest.step.spec["model"]
    except (LookupError, TypeError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None
    return manifest


def read_versioned(path: Path) -> dict[str, Any]:
    values = read_json(path)
    found = values.get("format")
    if not isinstance(found, int):
        raise InputError(
            f"{path} states no format, so seqstan did not write it. Use another folder."
        )
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, from a newer seqstan. This one reads formats up to "
            f"{FORMAT}. Upgrade seqstan to open it."
        )
    return values


def _known(kind: Any, values: dict[str, Any]) -> dict[str, Any]:
    return {f.name: values[f.name] for f in fields(kind) if f.name in values}
