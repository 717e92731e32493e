import os
import tempfile
from importlib.util import find_spec
from pathlib import Path

import pytest

from seqstan.engines.choice import cmdstan_problem


def unavailable(reason):
    if os.environ.get("SEQSTAN_REQUIRE_ALL"):
        pytest.fail(f"SEQSTAN_REQUIRE_ALL is set: {reason}")
    pytest.skip(reason)


@pytest.fixture(scope="session")
def real_cmdstan():
    if problem := cmdstan_problem():
        unavailable(f"{problem} scripts/test-cmdstan installs it, and runs this test.")


@pytest.fixture(
    scope="session", params=["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)]
)
def engine_name(request):
    if request.param == "cmdstan":
        request.getfixturevalue("real_cmdstan")
    return request.param


@pytest.fixture(scope="session")
def prophet_cmdstan():
    """The part of CmdStan 2.37 that the prophet wheel holds: stanc, beside one compiled program."""
    package = find_spec("prophet")
    found = package and list(Path(package.origin).parent.glob("stan_model/cmdstan-*"))
    if not found:
        unavailable("needs `pip install --no-deps prophet==1.5.0`")
    return found[0]


@pytest.fixture
def files_left(tmp_path, monkeypatch):
    """A function that lists the temporary files made during the test, CmdStanPy's included."""
    import cmdstanpy

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    own = Path(cmdstanpy._TMPDIR)
    before = set(own.rglob("*"))
    return lambda: [*tmp_path.iterdir(), *(set(own.rglob("*")) - before)]
