"""Which changes a run's folder takes, and which it refuses."""

import json
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.store.manifest import Manifest

TRIALS = "simulation.trials"
TARGETS = ("success.alpha", "success.spending", "failure.beta", "failure.spending", "search.power")


def changed_keys(old: Manifest, new: Manifest) -> list[str]:
    before, after = old.identity, new.identity
    return [key for key in {**after, **before} if before.get(key) != after.get(key)]


def check_revision(folder: Path, old: Manifest, new: Manifest, trials_made: int | None) -> None:
    """Raises unless `new` is the same run, or has more trials or other error rates or power."""
    reason = None
    others = [key for key in changed_keys(old, new) if key not in (*TARGETS, TRIALS)]
    trials, earlier = new.identity.get(TRIALS), old.identity.get(TRIALS)
    least = earlier or trials_made
    if (old.step.verb == "evaluate") != (new.step.verb == "evaluate"):
        reason = f"it comes from `{old.step.verb}`"
    elif others:
        reason = "; ".join(_difference(key, old.identity, new.identity) for key in others[:3])
    elif old.step.n != new.step.n:
        reason = f"it has n = {old.step.n}"
    elif trials != earlier and least and (trials or 0) < least:
        reason = f"it has {TRIALS} = {least}, which can only grow"
    if reason:
        raise InputError(
            f"{folder} holds a different run: {reason}. Nothing was changed. A run can take more "
            "trials, or a new alpha, beta or power. For anything else, use a new folder."
        )


def _difference(key: str, before: dict[str, Any], after: dict[str, Any]) -> str:
    if key.startswith("the ") or key.endswith(".file"):
        return f"{key} has changed"
    old, new = (
        json.dumps(side[key], ensure_ascii=False) if key in side else "left out"
        for side in (before, after)
    )
    return f"{key} was {old} and is now {new}"


def same_release(old: Manifest, new: Manifest) -> bool:
    return all(old.versions.get(key) == new.versions[key] for key in ("seqstan", "seqstan_source"))
