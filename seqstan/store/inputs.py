"""What a run was made from: its spec and files, in a form that can move with its folder."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from seqstan.errors import InputError
from seqstan.limits import MAX_RUN_FILE_BYTES
from seqstan.models.base import Model
from seqstan.models.user.loading import source_files
from seqstan.results.provenance import FINGERPRINT, SPEC, STAN_PROGRAM, flattened
from seqstan.simulation.study import Study
from seqstan.software import STAN_MODELS, checksum
from seqstan.spec import Spec, load_spec
from seqstan.store.manifest import stored_fingerprint

if TYPE_CHECKING:
    from seqstan.results.provenance import Manifest

PROGRAM, MODEL = "program.stan", "model"


@dataclass(frozen=True)
class Inputs:
    """What a run is made from. `files` are by their path in the folder, as `spec` names them.

    `identity` is by dotted key, and holds everything that the result depends on but the software.
    """

    spec: dict[str, Any]
    files: dict[str, bytes]
    identity: dict[str, Any]


def inputs_of(study: Study) -> Inputs:
    spec, program = study.spec, study.program
    values = spec.to_dict()
    values.setdefault("simulation", {})["seed"] = spec.simulation.seed
    values.setdefault("model", {})
    places = _model_places(study)
    files = {place: file.read_bytes() for file, place in places.items()}
    if spec.model.file is not None:
        values["model"]["file"] = places[_absolute(spec.model.file)]
    identity = flattened(spec.model_dump(mode="json", exclude_none=True))
    identity.pop("model.file", None)
    if spec.covariates.file is not None:
        file = Path(spec.covariates.file)
        place = values["covariates"]["file"] = f"covariates/{file.name}"
        files[place] = file.read_bytes()
        identity["covariates.file"] = checksum(files[place])
    identity |= {
        "simulation.engine": study.engine_setting,
        "the order of the scenarios": list(spec.scenarios),
        "the order of the covariates": list(spec.covariates.names),
        FINGERPRINT: stored_fingerprint(study.fingerprint),
        STAN_PROGRAM: checksum(program.code.encode()),
    }
    files |= {SPEC: tomli_w.dumps(values).encode(), PROGRAM: program.code.encode()}
    return Inputs(values, files, identity)


def _model_places(study: Study) -> dict[Path, str]:
    """A user's files keep their layout, so that their imports and includes still work.

    Data files are copied if they lie among the model's own, where it can find them again.
    """
    model, program = study.model, study.program
    stan = [Path(file) for file in dict.fromkeys(file for file, _ in program.origins)]
    own = [*source_files(model), *(f for f in stan if not f.is_relative_to(STAN_MODELS))]
    files, data = list(map(_absolute, own)), map(_absolute, study.data_files)
    files += [
        file
        for file in data
        if any(file.is_relative_to(other.parent) for other in files)
        and file.stat().st_size <= MAX_RUN_FILE_BYTES
    ]
    places = {}
    for file in files:
        root = os.path.commonpath([other.parent for other in files if other.drive == file.drive])
        places[file] = f"{MODEL}/{file.relative_to(root).as_posix()}"
    return places


def _absolute(file: str | Path) -> Path:
    return Path(os.path.normpath(Path(file).absolute()))


def spec_in(folder: Path, values: dict[str, Any], model: Any = None) -> Spec:
    """A stored spec, pointing at the folder's own files. It runs none of them."""
    overrides = {
        f"{table}.file": folder.absolute() / values[table]["file"]
        for table in ("model", "covariates")
        if "file" in values.get(table, {})
    }
    if not {"name", "file"} & values["model"].keys():
        overrides["model.object"] = _AbsentModel() if model is None else model
    elif model is not None:
        raise InputError(f"The run in {folder} has its own model. Leave `model` out.")
    return load_spec(values, overrides)


class _AbsentModel(Model):
    """Stands in for a model that was given as an object, until someone tries to use it."""

    def __copy__(self) -> Model:
        raise InputError(
            "This run's model was a Python object, which a folder cannot hold. Give it again, in "
            "Python: seqstan.load(RUN, model=MyModel)."
        )


def first_manifest(inputs: "Inputs", verb: str, n: int | None, confirm: bool = True) -> "Manifest":
    from seqstan.results.provenance import Manifest, Step
    from seqstan.software import versions

    return Manifest([Step(verb, inputs.spec, n, confirm)], inputs.identity, versions())
