"""A prior derived from earlier studies, as text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from seqstan.report.base import TextTable, from_rows
from seqstan.report.formats import counted, decimals_of, exact, figures
from seqstan.report.interim import data_source
from seqstan.report.terminal import lay_out, warnings_notice

Summary = Mapping[str, Any]


def as_text(result: Summary) -> str:
    heading = f"For the {result['model']} model, a prior on {result['meaning']}:"
    # Never folded, so that it can be pasted.
    entry = f'[priors]\n{result["key"]} = "{result["prior"]}"'
    rest = [
        _approximation(result),
        _studies(result),
        list(_model(result)),
        [*data_source(result["data"]), _computation(result)],
        [warnings_notice(result["warnings"])],
    ]
    return "\n\n".join([lay_out([[heading]]), entry, lay_out(rest)])  # type: ignore[arg-type]


def _approximation(result: Summary) -> TextTable:
    fitted, log = result["mixture"], " of the log" * result["moments_of_log"]
    decimals = decimals_of(fitted["sd"], 3)
    rows = {
        "Prediction for a new study": result["prediction"],
        f"Mixture of {counted(fitted['components'], 'component')}": fitted,
    }
    if result["robust"]:
        rows[f"The prior: that, with a vague weight of {exact(result['robust'])}"] = result
    cells = [
        {"": name, f"Mean{log}": f"{row['mean']:.{decimals}f}", "SD": f"{row['sd']:.{decimals}f}"}
        | (
            {f"Worth, in {result['unit']}s": f"{row['effective_sample_size']:,.1f}"}
            if "prior" in row
            else {}
        )
        for name, row in rows.items()
    ]
    notes = [
        f"The mixture's probabilities are within {fitted['distance']:.4f} of the prediction's.",
        "Worth is the effective sample size, by the expected local information ratio.",
    ]
    return from_rows("", cells, notes, ("",))


def _studies(result: Summary) -> TextTable:
    low, high = result["prediction"]["interval"]
    decimals = decimals_of(min(high - low, abs(result["prediction"]["median"]) or high - low), 3)

    def estimate(value: float | None, interval: Sequence[float | None]) -> str:
        texts = ("inf" if x is None else f"{x:.{decimals}f}" for x in (value, *interval))
        return "{} ({} to {})".format(*texts)

    rows = [
        {"Study": each["study"]}
        | {name.capitalize(): exact(value) for name, value in each["values"].items()}
        | {"Alone": estimate(each["observed"], each["observed_interval"])}
        | {"In the model": estimate(each["median"], each["interval"])}
        for each in result["studies"]
    ]
    for name, key in (("Common value", "common"), ("New study", "prediction")):
        found = estimate(result[key]["median"], result[key]["interval"])
        rows.append({"Study": name, "In the model": found})
    return from_rows(f"The {result['measure']}, with 95% intervals", rows, [], ("Study",))


def _model(result: Summary) -> Iterator[str]:
    between = result["between"]
    low, high = (figures(end, 3) for end in between["interval"])
    yield (
        f"Each study's {result['level']} is normal around a common value, whose prior is "
        f"{result['common']['prior']}. The sd between studies has the prior {between['prior']}, "
        f"cut at 0, and a posterior median of {figures(between['median'], 3)} ({low} to {high})."
    )


def _computation(result: Summary) -> str:
    fit = result["diagnostics"]
    return (
        f"Stan: {fit['draws']:,} draws in {fit['chains']} chains, R-hat {fit['rhat']:.3f}, "
        f"{fit['ess']:,.0f} effective draws, {counted(fit['divergences'], 'divergence')}. "
        f"Seed {result['seed']}, {result['engine_version']}."
    )
