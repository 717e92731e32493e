"""Which software gives a run its numbers, and where its files lie."""

import hashlib
import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
# A wheel carries the Stan programs inside the package; a checkout keeps them at its top level.
STAN_MODELS = next(filter(Path.is_dir, (PACKAGE / "stan_models", PACKAGE.parent / "stan_models")))
_COMPUTING = (
    *("calibration", "engines", "models", "planning", "simulation", "spec", "surrogate", "trial"),
)
# Nothing uses scikit-learn, but a result's keys are promised.
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "stanli")


def checksum(content: bytes) -> str:
    """The same after git or an editor has changed the line endings."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


@cache
def source_digest() -> str:
    """Tells apart two checkouts that carry one version number."""
    digest = hashlib.sha256()
    for part in _COMPUTING:
        for file in sorted((PACKAGE / part).rglob("*.py"), key=Path.as_posix):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@cache
def versions() -> dict[str, str]:
    return {
        "seqstan": version("seqstan"),
        "seqstan_source": source_digest(),
        "python": platform.python_version(),
        **{library: _installed(library) for library in _LIBRARIES},
        "platform": f"{platform.system()} {platform.machine()}",
    }


def _installed(library: str) -> str:
    try:
        return version(library)
    except PackageNotFoundError:  # stanli has no wheels for some systems, where CmdStan serves
        return "not installed"


def release() -> str:
    return "{seqstan} ({seqstan_source})".format(**versions())
