import pytest

from seqstan.inputs.trial_data import read_trial_data

ARMS = ("treatment", "control")
ONE_ARM = {"arms": ("treatment",)}
BINARY = {"outcomes": {"outcome": "binary"}}
SURVIVAL = {
    "outcomes": {"time": "nonnegative", "event": "binary"},
    "optional": ("entry", "dropped_out"),
}


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes or a data frame, saved as a file. By default, as two arms of numbers."""

    def read(content, **options):
        if not isinstance(content, str | bytes):
            content = content.to_csv(index=False)
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trial_data(path, **{"arms": ARMS, "outcomes": {"outcome": "number"}} | options)

    return read
