import pytest

from tests.user_models.workshop import Workshop


@pytest.fixture
def shop(tmp_path):
    return Workshop(tmp_path)
