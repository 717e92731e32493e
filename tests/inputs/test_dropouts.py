import pandas as pd

from seqstan.inputs.trial_data import read_trial_data


def test_a_dropouts_blank_outcome_is_not_called_pending():
    data = pd.DataFrame({"outcome": [1, 0, None, None, None], "dropped_out": [0, 1, 1, 1, 0]})
    found = read_trial_data(
        data.assign(id=range(5)),
        arms=("treatment",),
        outcomes={"outcome": "binary"},
        optional=("dropped_out",),
    )
    said = " ".join(found.record["reading"])
    assert "Counted as pending: outcome is blank in 1 row." in said
    assert "Counted as dropped out: outcome is blank in 2 rows." in said
