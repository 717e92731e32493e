"""A finished design with its model, checked to be the very one that the design used."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.results.result import Result
from seqstan.simulation.study import Study, prepare_study
from seqstan.software import versions
from seqstan.spec.messages import BadKeyError
from seqstan.store.files import checksum
from seqstan.store.folder import RESULT
from seqstan.store.inputs import inputs_of
from seqstan.store.stored import as_result

_FREE_KEYS = ("simulation.seed", "simulation.engine")
_PROGRAM, _CODE, _COVARIATES = "the Stan program", "the model's code", "covariates.file"


def revive(
    run: Result | str | os.PathLike[str], model: Any, overrides: Mapping[str, Any]
) -> tuple[Result, Study]:
    """No code from the run's folder is run, unless `model` names it."""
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


def _doubts(design: Result, study: Study) -> Iterator[str]:
    before, now = design.manifest.identity, inputs_of(study).identity
    changed = [part for part in (_PROGRAM, _CODE, _COVARIATES) if before.get(part) != now.get(part)]
    if _COVARIATES in changed:
        raise InputError(
            f"{study.spec.covariates.file} is not the covariate file that the design used. "
            "Restore it from a copy."
        )
    if changed and study.spec.model.name is None:
        raise InputError(_other_model(design, changed))
    if changed:
        yield (
            f"The design was made with seqstan {design.versions['seqstan']}, whose Stan program "
            "for this model differs from the one used here. Its posterior is the same."
        )
    if not design["confirmed"]:
        yield "The design was never confirmed on fresh trials, so its error rates may not hold."


def _other_model(design: Result, changed: list[str]) -> str:
    remedy = "Give the model as it was then."
    if design.folder and design.spec.model.file:
        remedy += f" The run's own copy is {design.spec.model.file}."
    # The digest covers what the code simulates, and for an object its bytecode.
    moved = [
        f"{name} {design.versions[name]}"
        for name in ("seqstan", "python", "numpy", "scipy")
        if design.versions[name] != versions()[name]
    ]
    if moved and _CODE in changed:
        remedy += f" If its files are the same, install what the design used: {', '.join(moved)}."
    return (
        f"This model differs from the design's in {' and '.join(changed)}. "
        f"The thresholds hold only for the design's. {remedy}"
    )


_OF_THE_MODEL = ("the Stan program", "the model's code", "covariates.file")


def changed_part(result: Result) -> str | None:
    """The part of the result's model that is no longer what it was. This runs the model's code."""
    before, now = result.manifest.identity, inputs_of(prepare_study(result.spec)).identity
    # The spec fixes a built-in model's posterior. How a release computes it is the software's part.
    parts = _OF_THE_MODEL if result.spec.model.name is None else (_COVARIATES,)
    return next((part for part in parts if before.get(part) != now.get(part)), None)
