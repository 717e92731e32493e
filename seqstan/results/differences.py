"""What differs between the specs, programs and files of several results."""

from collections.abc import Mapping
from itertools import accumulate
from pathlib import PurePath
from typing import Any

from seqstan.results.provenance import FINGERPRINT, MODEL_DIGEST, STAN_PROGRAM, flattened
from seqstan.results.result import Result

_COVARIATES = "covariates.file"


def differences(results: Mapping[str, Result]) -> dict[str, dict[str, Any]]:
    """Each dotted key that differs, with its value by run.

    A key that is left out counts as its default. Files are compared by their contents, whose
    versions are numbered.
    """
    runs = list(results.values())
    # A default that no spec mentions differs only because some lack its whole table.
    given = (key for run in runs for key in flattened(run.manifest.step.spec | run.spec.to_dict()))
    keys, settings = _by_table(list(dict.fromkeys(given))), list(map(_settings, runs))
    found = {key: [each.get(key) for each in settings] for key in keys if key != "title"}
    found["the covariates file"] = _numbered([r.manifest.identity.get(_COVARIATES) for r in runs])
    found[STAN_PROGRAM] = _numbered([run.stan_code for run in runs])
    found[MODEL_DIGEST] = _numbered(_own_code(runs))
    return {
        key: dict(zip(results, values, strict=True))
        for key, values in found.items()
        if any(value != values[0] for value in values)
    }


def _by_table(keys: list[str]) -> list[str]:
    """The keys of each table together, and otherwise in their order."""
    paths = {key: list(accumulate(f"{part}." for part in key.split("."))) for key in keys}
    order = list(dict.fromkeys(table for path in paths.values() for table in path))
    return sorted(keys, key=lambda key: list(map(order.index, paths[key])))


def _settings(result: Result) -> dict[str, Any]:
    """A spec's values with its defaults, and with what `search.minimise` asked for and chose."""
    resolved = result.spec.model_dump(mode="json", exclude_none=True, by_alias=True)
    values = flattened(result.manifest.step.spec) | flattened(resolved)
    for key in {"model.file", _COVARIATES} & values.keys():
        values[key] = PurePath(values[key]).name
    return values


def _own_code(runs: list[Result]) -> list[Any]:
    """What identifies each user's model, and None for a built-in one.

    Stored files can be compared across releases, whose fingerprints cannot.
    """
    own = [run for run in runs if run.spec.model.name is None]
    stored = all(run.folder and run.spec.model.file for run in own)

    def code(run: Result) -> Any:
        checksums, identity = run.manifest.checksums, run.manifest.identity
        if stored:
            files = (name for name in checksums if name.startswith("model/"))
            return sorted(checksums[name] for name in files if not name.endswith(".stan"))
        return identity.get(FINGERPRINT) or identity[MODEL_DIGEST]

    return [code(run) if run in own else None for run in runs]


def _numbered(contents: list[Any]) -> list[str | None]:
    known = [each for i, each in enumerate(contents) if each and each not in contents[:i]]
    return [f"version {known.index(each) + 1}" if each else None for each in contents]
