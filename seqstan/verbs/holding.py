"""A run's design as spec tables with fixed thresholds, to hold while other things vary."""

from collections.abc import Iterable
from typing import Any

from seqstan.errors import InputError
from seqstan.verbs.result import Result

_DESIGN = ("hypothesis", "analyses", "success", "failure", "search")


def held_tables(run: Result, changed_keys: Iterable[str]) -> dict[str, Any]:
    """Overrides that replace whatever design another spec has."""
    for key in changed_keys:
        if key.split(".")[0].strip() in _DESIGN:
            raise InputError(
                f"{key} is part of the design, which is held fixed. Vary the scenarios or the "
                "priors, or do not hold a run."
            )
    if run["success"]["thresholds"][-1] is None:
        raise InputError("The run to hold has no threshold at its last analysis. Use more trials.")
    given = run.spec.to_dict()
    return {
        "hypothesis": given["hypothesis"],
        "analyses": given["analyses"],
        "success": _fixed(run["success"], ("on",)),
        "failure": _fixed(run["failure"], ("on", "binding", "lower", "upper")),
        "search": None,
    }


def _fixed(rule: dict[str, Any] | None, kept: tuple[str, ...]) -> dict[str, Any] | None:
    listed = enumerate(rule["thresholds"] if rule else [], start=1)
    in_force = {analysis: threshold for analysis, threshold in listed if threshold is not None}
    if not (rule and in_force):
        return None
    return {k: rule[k] for k in kept} | {"at": [*in_force], "thresholds": [*in_force.values()]}
