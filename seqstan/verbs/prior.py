"""`prior`: a prior for the control arm, from a table of earlier studies."""

import os
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError, suggest
from seqstan.inputs.flags import Flags
from seqstan.inputs.studies import read_studies
from seqstan.meta_analysis.outcomes import OUTCOMES
from seqstan.meta_analysis.spec_keys import doubts_about, key_for
from seqstan.options import RunOptions, tell, whole
from seqstan.spec import SpecSource, load_spec
from seqstan.spec.messages import validate
from seqstan.spec.settings import SimulationSettings

if TYPE_CHECKING:
    import pandas as pd

    from seqstan.results.prior import Prior

_MOST_COMPONENTS = 6


def prior(
    model: str,
    studies: "pd.DataFrame | str | os.PathLike[str]",
    *,
    mean: str | None = None,
    between: str | None = None,
    robust: float = 0.2,
    components: int | None = None,
    interval: int | None = None,
    spec: SpecSource | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    rows_are_controls: bool = False,
    sd: float | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    seed: int = 1,
    engine: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> "Prior":
    """Fit a hierarchical model to `studies`, and write its prediction as a prior for `model`.

    `mean` and `between` are the priors on the studies' common value and on their sd around it, as
    log odds, means or log rates. `robust` is the weight of a vague component. `components` is the
    number of the others, by default the fewest that fit. `interval` is that of a piecewise hazard.

    With `spec`, the result's `spec` is that one with the prior in it. `out` is a folder for the
    result, its draws, its forest plot and that spec; without it nothing is written.

    `sd` is one known sd for all of a normal model's studies. `rows_are_controls` vouches that a
    column of a few labels does not tell arms apart. The other arguments say how to read the table,
    as for `analyze`. `engine` is as for `design`, but "auto" prefers the embedded one.
    """
    options = RunOptions(progress=progress, out=out)
    if (name := str(model).strip().lower()) not in OUTCOMES:
        raise InputError(f"There is no prior from studies for '{model}'. {suggest(name, OUTCOMES)}")
    if isinstance(robust, bool) or not (isinstance(robust, Real) and 0 <= float(robust) < 1):
        raise InputError(f"--robust {robust!r}: give a weight of 0 or more, and below 1.")
    components, interval, seed = map(whole, (components, interval, seed))
    _check_whole("--components", components, 1, _MOST_COMPONENTS)
    _check_whole("--interval", interval, 1, 51)
    _check_whole("--seed", -1 if seed is None else seed, 0, 2**63 - 1)
    engine = validate(SimulationSettings, {"engine": engine or "auto"}).engine
    outcome, given = OUTCOMES[name], None if spec is None else load_spec(spec)
    key = key_for(name, outcome.key, interval, given)
    reading: dict[str, Any] = {"columns": columns, "where": where, "sd": sd}
    reading["rows_are_controls"] = rows_are_controls
    flags = Flags(**reading, decimal=decimal, sheet=whole(sheet), encoding=encoding)
    table = read_studies(studies, outcome.columns, outcome.optional, flags)

    from threadpoolctl import threadpool_limits

    from seqstan.engines.choice import choose_engine, embedded_problem
    from seqstan.meta_analysis.summary import PriorRequest, derive_prior, program
    from seqstan.models.registry import build_model
    from seqstan.results.draws import grouped
    from seqstan.results.prior import Prior
    from seqstan.store.priors import check_folder, stale_spec, write_prior

    folder = None if out is None else Path(out).expanduser()
    if folder:
        check_folder(folder)
    if given is not None and key not in build_model(given).priors:
        raise InputError(f"--spec: its model has no prior '{key}', as it has no control arm.")
    if engine == "auto" and not embedded_problem():
        engine = "embedded"  # one fit takes less time than CmdStan does to compile its program
    engine, _ = choose_engine(engine, program())
    request = PriorRequest(name, key, mean, between, float(robust), components, int(seed))
    with threadpool_limits(1):
        summary, variables = derive_prior(outcome, table, request, engine)
    if given is not None:
        given = load_spec(given, {f"priors.{key}": summary["prior"]})
        summary["warnings"] += doubts_about(given)
    elif folder:
        summary["warnings"] += stale_spec(folder)
    result = Prior(summary, draws := grouped(variables), given)
    if folder:
        write_prior(folder, result, draws)
        tell(options, f"Saved to {folder}")
    return result


def _check_whole(flag: str, value: Any, least: int, most: int) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (is_whole and least <= value <= most):
        raise InputError(f"{flag} {value!r}: give a whole number from {least} to {most:,}.")
