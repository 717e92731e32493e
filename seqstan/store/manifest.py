"""run.json: what a folder holds, and how it came to."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from seqstan.errors import InputError
from seqstan.store import FORMAT
from seqstan.store.files import as_json, damaged, read_json

MANIFEST = "run.json"


@dataclass(frozen=True)
class Step:
    """One call of a verb. `spec` is as in `Inputs`."""

    verb: str
    spec: dict[str, Any]
    n: int | None = None
    confirm: bool = True


@dataclass(frozen=True)
class Manifest:
    """`steps` end with this run's own. The earlier ones made its first `inherited` simulations."""

    steps: list[Step]
    identity: dict[str, Any]
    versions: dict[str, str]
    finished: bool = False
    keep_all_draws: bool = False
    inherited: int = 0
    simulations: list[str] = field(default_factory=list)
    draws: list[dict[str, Any]] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)

    @property
    def step(self) -> Step:
        return self.steps[-1]

    def to_json(self) -> str:
        return as_json({"format": FORMAT, **asdict(self)})

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        path = folder / MANIFEST
        values = read_versioned(path)
        try:
            steps = [Step(**_known(Step, step)) for step in values["steps"]]
            manifest = cls(**_known(cls, values | {"steps": steps}))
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
