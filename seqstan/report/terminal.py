"""A result as text."""

import json

from seqstan.result.findings import Findings


def as_text(result: Findings) -> str:
    keys = ("n", "n_interval", "sizes", "success", "failure", "one_analysis_n", "stan_fits")
    tables = (result.operating_characteristics.to_string(), result.scenario_table.to_string())
    return "\n".join([*(f"{key}: {json.dumps(result[key])}" for key in keys), *tables])
