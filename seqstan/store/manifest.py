"""run.json: what a folder holds, and how it came to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.models.user.fingerprint import Fingerprint
from seqstan.results.provenance import FINGERPRINT, MODEL_DIGEST, STAN_PROGRAM, Manifest, Step
from seqstan.store import FORMAT
from seqstan.store.files import as_json, damaged, read_json

MANIFEST = "run.json"
# The stored names, with their JSON types. They are the format, whatever Python calls them.
_FIELDS = {
    "format": int,
    "steps": list,
    "identity": dict,
    "versions": dict,
    "finished": bool,
    "keep_all_draws": bool,
    "inherited": int,
    "simulations": list,
    "draws": list,
    "checksums": dict,
    "derives_trials": bool,
}
_STEP_FIELDS = {"verb": str, "spec": dict, "n": int | None, "confirm": bool}
_FINGERPRINT_FIELDS = {
    "source": str | None,
    "bytecode": dict,
    "values": str | None,
    "files": dict,
    "constants": dict,
}


def manifest_json(manifest: Manifest) -> str:
    steps = [
        {"verb": step.verb, "spec": step.spec, "n": step.n, "confirm": step.confirm}
        for step in manifest.steps
    ]
    return as_json(
        {
            "format": FORMAT,
            "steps": steps,
            "identity": manifest.identity,
            "versions": manifest.versions,
            "finished": manifest.finished,
            "keep_all_draws": manifest.keep_all_draws,
            "inherited": manifest.inherited,
            "simulations": manifest.simulations,
            "draws": manifest.draws,
            "checksums": manifest.checksums,
            "derives_trials": manifest.derives_trials,
        }
    )


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    stored = with_fields(path, {"derives_trials": False} | read_versioned(path), _FIELDS)
    steps = [with_fields(path, step, _STEP_FIELDS) for step in stored["steps"]]
    if not steps or "model" not in steps[-1]["spec"]:
        raise damaged(path, "it has no spec with a model")
    identity = stored["identity"]
    model = MODEL_DIGEST if MODEL_DIGEST in identity else FINGERPRINT
    for key in (STAN_PROGRAM, "simulation.engine", model):
        if key not in identity:
            raise damaged(path, f"its identity has no '{key}'")
    if FINGERPRINT in identity:
        with_fields(path, identity[FINGERPRINT], _FINGERPRINT_FIELDS)
    return Manifest(
        steps=[Step(verb=s["verb"], spec=s["spec"], n=s["n"], confirm=s["confirm"]) for s in steps],
        identity=identity,
        versions=stored["versions"],
        finished=stored["finished"],
        keep_all_draws=stored["keep_all_draws"],
        inherited=stored["inherited"],
        simulations=stored["simulations"],
        draws=stored["draws"],
        checksums=stored["checksums"],
        derives_trials=stored["derives_trials"]
        or (stored["finished"] and not steps[-1]["confirm"]),
    )


def stored_fingerprint(model: Fingerprint) -> dict[str, Any]:
    return {
        "source": model.source,
        "bytecode": model.bytecode,
        "values": model.values,
        "files": model.files,
        "constants": model.constants,
    }


def fingerprint_in(manifest: Manifest) -> Fingerprint | None:
    """The model's stored fingerprint. None for the first release, which stored a digest."""
    if (stored := manifest.identity.get(FINGERPRINT)) is None:
        return None
    return Fingerprint(
        source=stored["source"],
        bytecode=stored["bytecode"],
        values=stored["values"],
        files=stored["files"],
        constants=stored["constants"],
    )


def with_fields(path: Path, record: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    """A record from that file, which must have exactly these fields, each of its type."""
    if not isinstance(record, dict):
        raise damaged(path, f"{record!r:.40} should have the fields {', '.join(fields)}")
    for name in {**fields, **record}:
        if name not in fields:
            raise damaged(path, f"it has the unknown field '{name}'")
        if name not in record:
            raise damaged(path, f"it has no '{name}'")
        if not isinstance(record[name], fields[name]):
            raise damaged(path, f"its '{name}' cannot be {record[name]!r:.40}")
    return record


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
