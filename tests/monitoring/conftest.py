from tests.interim.conftest import light  # noqa: F401
