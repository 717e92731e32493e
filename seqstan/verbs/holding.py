"""A run's design as spec tables with fixed thresholds, to hold while other things vary."""

from collections.abc import Iterable
from typing import Any

from seqstan.errors import InputError
from seqstan.verbs.result import Result
from seqstan.verbs.revising import difference

_DESIGN = ("hypothesis", "analyses", "success", "failure", "search")
_SETTING = ("model", "priors", "covariates", "accrual", "the Stan program")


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


def unasked_differences(run: Result, identity: dict[str, Any], asked: Iterable[str]) -> list[str]:
    """A warning if the spec departs from the held run's, other than by the keys `asked` for."""
    held, chosen = run.manifest.identity, tuple(f"{key}." for key in asked)
    if any(key.startswith("model.") for key in chosen):
        chosen += ("the Stan program.",)
    found = [
        difference(key, held, identity)
        for key in {**held, **identity}
        if key.split(".")[0] in _SETTING
        and held.get(key) != identity.get(key)
        and not f"{key}.".startswith(chosen)
    ]
    note = (
        f"The held design was made for another spec: {'; '.join(found)}. Its thresholds are "
        "evaluated under the new one. If that was not meant, sweep the held run's own spec.toml."
    )
    return [note] * bool(found)


def _fixed(rule: dict[str, Any] | None, kept: tuple[str, ...]) -> dict[str, Any] | None:
    listed = enumerate(rule["thresholds"] if rule else [], start=1)
    in_force = {analysis: threshold for analysis, threshold in listed if threshold is not None}
    if not (rule and in_force):
        return None
    return {k: rule[k] for k in kept} | {"at": [*in_force], "thresholds": [*in_force.values()]}
