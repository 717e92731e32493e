"""Which changes a run's folder takes, and which it refuses."""

from seqstan.errors import InputError
from seqstan.results.provenance import DRAFT, TARGETS, TRIALS, Manifest, changed_keys, difference
from seqstan.simulation.study import Study
from seqstan.store.folder import RunFolder
from seqstan.store.recognition import compare_models


def is_answer(old: Manifest, new: Manifest) -> bool:
    """Whether a finished run, which has passed `check_revision`, leaves nothing to do."""
    changed = set(changed_keys(old, new)) - ({DRAFT} if new.is_draft else set())
    if changed or (new.keep_all_draws and not old.keep_all_draws):
        return False
    return old.step.confirm or not new.step.confirm


def check_revision(folder: RunFolder, new: Manifest, study: Study) -> list[str]:
    """Raises unless `new` is the same run, or has more trials or other error rates or power.

    Returns any doubts that `study` has the same model.
    """
    old, reason = folder.manifest, None
    if old is None or not folder.holds_work:
        return []
    others = [key for key in changed_keys(old, new) if key not in (*TARGETS, TRIALS, DRAFT)]
    trials, earlier = new.identity.get(TRIALS), old.identity.get(TRIALS)
    least = earlier or folder.trials_made
    if (old.step.verb == "evaluate") != (new.step.verb == "evaluate"):
        reason = f"it comes from `{old.step.verb}`"
    elif others:
        reason = "; ".join(difference(key, old.identity, new.identity) for key in others[:3])
    elif (model := compare_models(old, folder.path, study)).changed:
        reason = "; ".join(f"{part} has changed" for part in model.changed[:3])
    elif old.step.n != new.step.n:
        reason = f"it has n = {old.step.n}"
    elif new.is_draft and not old.is_draft and not (old.finished and is_answer(old, new)):
        reason = "it is a full run, which a draft cannot replace"
    elif not old.is_draft and trials != earlier and least and (trials or 0) < least:
        reason = f"it has {TRIALS} = {least}, which can only grow: give that number or more"
    if reason:
        raise InputError(
            f"{folder.path} holds a different run: {reason}. Nothing was changed. A run can take "
            "more trials, or a new alpha, beta or power. For anything else, use a new folder."
        )
    return model.doubts
