"""What a search for the best design chose, and what it saves."""

from typing import Any

from seqstan.report import facts
from seqstan.report.base import Reportable, TextTable
from seqstan.report.formats import exact, listed, size

SPENDING = {"obrien-fleming": "O'Brien-Fleming spending", "pocock": "Pocock spending"}


def measure(optimum: dict[str, Any]) -> str:
    return f"Mean expected {optimum['measure']}"


def choice(result: Reportable) -> list[str]:
    if not (optimum := result["optimum"]):
        return []
    limit = ""
    if optimum["inflation"]:
        limit = (
            f", with a last analysis of at most {optimum['inflation']:g} times the "
            f"{optimum['one_analysis_size']:,} {facts.unit(result)} that one analysis needs"
        )
    lead = (
        f"This design has the least {measure(optimum).lower()} under "
        f"{listed(optimum['scenarios'])}{limit}. As an ordinary spec it has:"
    )
    keys = (
        f"  {key} = [{', '.join(map(exact, values))}]" for key, values in optimum["keys"].items()
    )
    return [lead, *keys]


def designs(result: Reportable) -> dict[str, tuple[int, float]]:
    """This design and the usual ones: the size of each one's last analysis, and its mean size."""
    found = result["optimum"]
    usual = {
        SPENDING[e["spending"]]: (e["last_size"], e["mean_expected"]) for e in found["compared"]
    }
    return {"This design": (facts.triggers(result)[-1], found["mean_expected"]), **usual}


def comparison(result: Reportable) -> TextTable | None:
    if not (optimum := result["optimum"]):
        return None
    rows = designs(result)
    columns = {
        "Design": list(rows),
        f"Last analysis, {result['count']}": [size(last) for last, _ in rows.values()],
        measure(optimum): [f"{mean:,.1f}" for _, mean in rows.values()],
    }
    note = (
        "The others have the same spacing, alpha and power, and spend each chosen rule's whole "
        "error by that function. They are extrapolated, and not confirmed."
    )
    return TextTable("", columns, [note], ("Design",))
