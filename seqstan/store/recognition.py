"""Whether a model is the very one that a run used. Every verb that builds on a run asks here."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.models.user.fingerprint import CODE, ModelChanges, compare
from seqstan.results.provenance import STAN_PROGRAM, Manifest
from seqstan.results.result import Result
from seqstan.simulation.study import Study, prepare_study
from seqstan.software import checksum
from seqstan.spec.messages import BadKeyError
from seqstan.store.folder import RESULT
from seqstan.store.manifest import fingerprint_in
from seqstan.store.stored import as_result

_FREE_KEYS = ("simulation.seed", "simulation.engine")
_COVARIATES = "covariates.file"


def revive(
    run: Result | str | os.PathLike[str], model: Any, overrides: Mapping[str, Any]
) -> tuple[Result, Study]:
    """Open a run with its model. No code from its folder is run, unless `model` names it."""
    for key, value in overrides.items():
        if key not in _FREE_KEYS:
            remedy = f"the design is fixed once a trial runs. Set only {' or '.join(_FREE_KEYS)}."
            raise BadKeyError(key, value, remedy)
    if not isinstance(run, Result | str | os.PathLike):
        raise InputError(f"A run is a folder or a Result, not {type(run).__name__}.")
    design = as_result(run)
    _check_thresholds(design)
    study = prepare_study(design.spec, {**overrides, **_model_keys(design, model)})
    return design, replace(study, warnings=tuple(_doubts(design, study)))


def _check_thresholds(design: Result) -> None:
    file = design.folder and design.folder / RESULT
    expected = design.manifest.checksums.get(RESULT)
    if file and file.is_file() and checksum(file.read_bytes()) != expected:
        raise InputError(
            f"{file} has changed since this design was made, so its thresholds cannot be trusted. "
            "Restore it from a copy, or load the run again if it was revised."
        )


def _model_keys(design: Result, model: Any) -> dict[str, Any]:
    choice, is_path = design.spec.model, isinstance(model, str | os.PathLike)
    if choice.name is not None:
        if model is not None:
            raise InputError(f"--model: this design uses the built-in {choice.name}. Leave it out.")
        return {}
    if choice.file is None:
        if is_path:
            raise InputError(
                "This design's model was a Python object, not a file. Give that object, in Python: "
                "seqstan.analyze(RUN, DATA, model=MyModel)."
            )
        return {} if model is None else {"model.object": model}
    if is_path:
        return {"model.file": Path(model).expanduser().absolute()}
    if model is None and design.folder is None:
        return {}
    copy = f" The run's own copy is {choice.file}." if design.folder else ""
    raise InputError(
        f"This design's model is the file {Path(choice.file).name}. Name that file with --model "
        f"FILE, or model=FILE in Python, as code in a run's folder is never run unasked.{copy}"
    )


def compare_models(old: Manifest, folder: Path | None, study: Study) -> ModelChanges:
    """The study's model against a run's. The two must have the same spec, but for its targets."""
    same_program = old.identity[STAN_PROGRAM] == checksum(study.program.code.encode())
    if study.spec.model.name is not None:  # the spec fixes its posterior, however that is computed
        doubt = (
            f"The design was made with seqstan {old.versions['seqstan']}, whose Stan program "
            "for this model differs from the one used here. Its posterior is the same."
        )
        return ModelChanges(doubts=[doubt] * (not same_program))
    if before := fingerprint_in(old):
        found = compare(before, study.fingerprint)
    else:
        from seqstan.store.format_1_models import compare_with_digest

        found = compare_with_digest(old, folder, study)
    return replace(found, changed=[STAN_PROGRAM] * (not same_program) + found.changed)


def changes_since(result: Result) -> ModelChanges:
    """Find what has changed in a result's model and covariates. This runs the model's code."""
    study = prepare_study(result.spec)
    if _covariates_differ(result, study):
        return ModelChanges([_COVARIATES])
    return compare_models(result.manifest, result.folder, study)


def held_model_warnings(held: Result, study: Study) -> list[str]:
    """Warn if a sweep that holds a design brings a user's model that differs from the design's."""
    ours, theirs = study.spec.model, held.spec.model
    if ours.name is not None or theirs.name is not None:
        return []
    try:
        same_spec = prepare_study(held.spec, {"model.file": ours.file, "model.object": ours.object})
        found = compare_models(held.manifest, held.folder, same_spec)
    except InputError:  # it does not even take the held design's spec
        found = ModelChanges([CODE])
    changed = " and ".join(part for part in found.changed if part != STAN_PROGRAM)
    note = (
        f"The held design was made for another model, which differs in {changed}. Its thresholds "
        "are evaluated under the new one."
    )
    return [note, *found.doubts] if changed else found.doubts


def _covariates_differ(result: Result, study: Study) -> bool:
    file = study.spec.covariates.file
    return result.manifest.identity.get(_COVARIATES) != (file and checksum(Path(file).read_bytes()))


def _doubts(design: Result, study: Study) -> Iterator[str]:
    if _covariates_differ(design, study):
        raise InputError(
            f"{study.spec.covariates.file} is not the covariate file that the design used. "
            "Restore it from a copy."
        )
    found = compare_models(design.manifest, design.folder, study)
    if found.changed:
        has_copy = design.folder and design.spec.model.file
        copy = f" The run's own copy is {design.spec.model.file}." if has_copy else ""
        raise InputError(
            f"This model differs from the design's in {' and '.join(found.changed)}. "
            f"The thresholds hold only for the design's. Give the model as it was then.{copy}"
        )
    yield from found.doubts
    if study.passed_over:
        yield study.passed_over
    if design.spec.simulation.draft:
        yield "The design is only a draft, so its error rates may not hold."
    if not design["confirmed"]:
        yield "The design was never confirmed on fresh trials, so its error rates may not hold."
