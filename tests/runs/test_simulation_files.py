"""The names inside a stored simulation are pinned, and none is passed over."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import seqstan
from seqstan.store.files import read_arrays, write_arrays

FORMAT_1 = Path(__file__).with_name("format_1")
NOT_IN_FORMAT_2 = {"subject", "effective", "of_mean", "outside", "columns"}


def records(node):
    if isinstance(node, dict):
        yield from [node] * ("record" in node)
        node = list(node.values())
    for item in node if isinstance(node, list) else ():
        yield from records(item)


@pytest.mark.parametrize("release", ["first", "this"])
def test_an_unknown_or_missing_field_is_an_error(release, counts, tmp_path):
    run = shutil.copytree(FORMAT_1 if release == "first" else counts.folder, tmp_path / "run")
    file = min((run / "simulations").iterdir())
    arrays = read_arrays(file)

    def refused(kind, change, message):
        tree = json.loads(arrays["tree"].tobytes())
        change(next(record for record in records(tree) if record["record"] == kind))
        write_arrays(file, arrays | {"tree": np.frombuffer(json.dumps(tree).encode(), np.uint8)})
        with pytest.raises(seqstan.InputError, match=message):
            _ = seqstan.load(run).simulations

    kinds = {r["record"]: r["fields"] for r in records(json.loads(arrays["tree"].tobytes()))}
    assert len(kinds) >= 5
    for kind, fields in kinds.items():
        refused(kind, lambda record: record.update(record="novelty"), "unknown record 'novelty'")
        refused(kind, lambda record: record["fields"].update(novelty=1), "unknown field 'novelty'")
        for name in fields.keys() - NOT_IN_FORMAT_2:
            refused(kind, lambda record, name=name: record["fields"].pop(name), f"has no '{name}'")


def test_a_first_release_simulation_keeps_its_probits_and_their_shared_error():
    file = FORMAT_1 / "simulations" / "7-n4-full.npz"
    arrays, simulation = read_arrays(file), seqstan.load(FORMAT_1).simulations[-1]
    first = next(
        r for r in records(json.loads(arrays["tree"].tobytes())) if "common" in r["fields"]
    )
    stored = {name: arrays[node["array"]] for name, node in first["fields"].items()}
    found, rows = simulation.estimates("posterior", 0), np.arange(len(stored["z"]))
    np.testing.assert_allclose(found.z, stored["z"], rtol=1e-6)
    shared = stored["error"] * np.interp(stored["z"], np.linspace(-4.5, 4.5, 37), stored["common"])
    # The sd of 48 copies is good to a tenth.
    np.testing.assert_allclose(found.shifts(rows).std(axis=1), shared, rtol=0.35)


def test_a_stored_simulation_gives_the_probabilities_that_it_gave_before(smooth):
    for made, read in zip(smooth.simulations, seqstan.load(smooth.folder).simulations, strict=True):
        before, after = (each.estimates("posterior", 0).z for each in (made, read))
        np.testing.assert_allclose(after, before, atol=1e-4)
