"""One analysis of a running trial with several arms, as text."""

from collections.abc import Iterator

from seqstan.report import interim
from seqstan.report.base import TextTable, from_rows
from seqstan.report.formats import ABSENT, exact, figures, listed, region
from seqstan.report.interim import Summary
from seqstan.report.terminal import lay_out, warnings_notice

_EARLIER = {"dropped": "dropped earlier", "succeeded": "succeeded earlier"}


def as_text(result: Summary) -> str:
    return lay_out(
        [
            [result["title"], *interim.standing(result), _left_before(result)],
            list(_decision(result)),
            _arms(result),
            _rules(result),
            interim.data_by_arm(result),
            list(interim.data_source(result["data"])),
            list(interim.computation(result)),
            [warnings_notice(result["warnings"])],
        ]
    )


def _left_before(result: Summary) -> str:
    left = [name for name, arm in result["arms"].items() if arm["decision"] in _EARLIER]
    if left:
        return f"Left the trial at an earlier analysis: {listed(left)}."
    said = "Every arm is taken to be still in the trial. Name any that has left with --dropped."
    return said * (result["analysis"] > 1)


def _decision(result: Summary) -> Iterator[str]:
    yield interim.verdict(result)
    last = result["analysis"] == result["analyses"]
    for decision, words in (("success", "Success"), ("failure", "Failure" if last else "Drop")):
        if names := [k for k, arm in result["arms"].items() if arm["decision"] == decision]:
            yield f"{words}: {listed(names)}."
    if result["next_allocation"]:
        yield (
            f"Allocate new patients in the shares below, until the next analysis at "
            f"{result['next_n']:,} {result['count']} in all."
        )


def _arms(result: Summary) -> TextTable:
    last, rows = result["analysis"] == result["analyses"], []
    words = _EARLIER | {"failure": "failure" if last else "drop", "stopped": "ends with the trial"}
    headings = {"posterior": "Pr(H1)", "predictive": "Pr(final success)", "best": "Pr(best)"}
    for name, arm in result["arms"].items():
        row = {"Arm": name, "Decision": words.get(arm["decision"], arm["decision"] or ABSENT)}
        for key, heading in headings.items():
            if any(each[f"{key}_probability"] is not None for each in result["arms"].values()):
                value, error = arm[f"{key}_probability"], arm[f"{key}_probability_se"]
                row[heading] = ABSENT if value is None else interim.probability(value, error)
        row["delta (95% interval)"] = ABSENT
        if delta := arm["delta"]:
            low, high = (figures(end, 3) for end in delta["interval"])
            row["delta (95% interval)"] = f"{figures(delta['median'], 3)} ({low} to {high})"
        if shares := result["next_allocation"]:
            row["Next share"] = f"{shares[name]:.3f}"
        rows.append(row)
    notes = [f"H1 is that {region(result['hypothesis'])}."] if "Pr(H1)" in rows[0] else []
    notes += [f"delta is {result['delta']['label']}."] * (result["delta"]["label"] != "delta")
    if "Pr(best)" in rows[0]:
        notes.append("For an arm that stays, Pr(best) is among those that stay.")
    return from_rows("", rows, notes, ("Arm", "Decision"))


def _rules(result: Summary) -> TextTable | None:
    rows = [
        {
            "Arm": name,
            "Rule": rule.capitalize(),
            "Met if": f"{'>=' if rule == 'success' else '<'} {exact(found['threshold'])}",
            "Probability": interim.probability(
                found["probability"], found["probability_se"], found["threshold"]
            ),
            "Met": "yes" if found["met"] else "no",
        }
        for name, arm in result["arms"].items()
        for rule in ("success", "failure")
        if (found := arm[rule])
    ]
    return from_rows("", rows, [], tuple(rows[0])) if rows else None
