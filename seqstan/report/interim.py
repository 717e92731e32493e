"""One analysis of a running trial, as text."""

from collections.abc import Iterator, Mapping
from typing import Any

from seqstan.report.base import TextTable, from_rows
from seqstan.report.formats import counted, decimals_for, exact, figures, listed, region
from seqstan.report.terminal import lay_out, warnings_notice

Summary = Mapping[str, Any]


def as_text(result: Summary) -> str:
    return lay_out(
        [
            [result["title"], *standing(result)],
            list(_decision(result)),
            _rules(result),
            list(_findings(result)),
            list(_borrowing(result)),
            data_by_arm(result),
            list(data_source(result["data"])),
            list(computation(result)),
            [warnings_notice(result["warnings"])],
        ]
    )


def standing(result: Summary) -> Iterator[str]:
    size, planned, count = result["n"], result["planned_n"], result["count"]
    plan = "as planned"
    if size != planned:
        side = "more" if size > planned else "fewer"
        plan = f"{abs(size - planned):,} {side} than the {planned:,} planned"
    yield (
        f"Analysis {result['analysis']} of {result['analyses']}: "
        f"{counted(size, count.removesuffix('s'))}, {plan}."
    )
    if result["pending"] and "seen" in next(iter(result["arms"].values())):
        fate = "are used" if _is_last(result) else "are used, and the rest are predicted"
        patients = counted(result["pending"], "patient")
        yield f"Still in follow-up: {patients}. Their visits so far {fate}."
    elif result["pending"]:
        fate = "left out" if _is_last(result) else "left out of the fit, and predicted"
        yield f"Pending, with no outcome yet: {counted(result['pending'], 'more patient')}, {fate}."


def _is_last(result: Summary) -> bool:
    return bool(result["analysis"] == result["analyses"])


def verdict(result: Summary) -> str:
    decision = result["decision"]
    words = decision.upper()
    if decision == "stop_enrolment":
        words = "STOP ENROLMENT"
    elif decision != "continue" and not _is_last(result):
        words = f"STOP FOR {words}"
    return f"Decision: {words}{', but TOO CLOSE TO CALL' if result['too_close_to_call'] else ''}"


def _decision(result: Summary) -> Iterator[str]:
    decision = result["decision"]
    yield verdict(result)
    if not (result["success"] or result["failure"]):
        yield "The design has no rule at this analysis."
    elif decision == "stop_enrolment":
        yield (
            f"This is not yet a success. Follow up the {result['enrolled']:,} patients, and then "
            f"analyse their complete data with --analysis {result['analyses']}."
        )
    elif decision == "failure" and result["failure"]:
        yield (
            "The failure rule is binding: the type I error holds only if the trial stops."
            if result["failure"]["binding"]
            else "The failure rule is not binding."
        )


def probability(value: float, error: float, threshold: float | None = None) -> str:
    """Never rounded onto 0, 1 or the threshold, which would misstate its side of them."""
    decimals = decimals_for([error])
    while threshold not in (None, value) and round(value, decimals) == threshold:
        decimals += 1
    step = 10.0**-decimals
    shown = f"{value:.{decimals}f}"
    if error and value > 1 - step:
        shown = f"> {1 - step:.{decimals}f}"
    elif error and value < step:
        shown = f"< {step:.{decimals}f}"
    return f"{shown} ({error:.{decimals}f})"


def _rules(result: Summary) -> TextTable | None:
    rules = {name: result[name] for name in ("success", "failure") if result[name]}
    if not rules:
        return None
    rows = [
        {"Rule": f"  {rule['join']}" if position else name.capitalize()} | _condition(name, each)
        for name, rule in rules.items()
        for position, each in enumerate(rule.get("criteria", [rule]))
    ]
    if result.get("enrolled_probability") is not None and "success" in rules:
        rows[0] |= {"Rule": "Enrolment", "Probability of": "success with those enrolled"}
    return from_rows("", rows, [], tuple(rows[0]))


def _condition(rule: str, found: Summary) -> dict[str, str]:
    threshold = found["threshold"]
    return {
        "Probability of": "final success" if found["on"] == "predictive" else region(found),
        "Needs": f"{'at least' if rule == 'success' else 'below'} {exact(threshold)}",
        "Found (SE)": probability(found["probability"], found["probability_se"], threshold),
        "Met": "yes" if found["met"] else "no",
    }


def _findings(result: Summary) -> Iterator[str]:
    found = probability(result["posterior_probability"], result["posterior_probability_se"])
    yield f"Posterior probability of H1, {region(result['hypothesis'])}: {found}"
    if result["predictive_probability"] is not None:
        found = probability(result["predictive_probability"], result["predictive_probability_se"])
        end = f"{result['final_n']:,} {result['count']}"
        yield f"Predictive probability of success at {end}: {found}"
    if result.get("enrolled_probability") is not None:
        found = probability(result["enrolled_probability"], result["enrolled_probability_se"])
        yield f"Predictive probability of success with the {result['enrolled']:,} enrolled: {found}"
    delta = result["delta"]
    low, high = map(figures, delta["interval"])
    if delta["label"] != "delta":
        yield f"delta is {delta['label']}."
    yield (
        f"Posterior median of delta: {figures(delta['median'])}, with a {delta['level']:.0%} "
        f"credible interval from {low} to {high}"
    )
    for name, weights in result["mixture_weights"].items():
        after, before = (listed(f"{w:.3f}" for w in weights[key]) for key in ("posterior", "prior"))
        yield f"Weights of the {name} prior's components: {after}, from {before} before the data"


def _borrowing(result: Summary) -> Iterator[str]:
    if not (borrowing := result.get("borrowing")):
        return
    for name, found in borrowing["priors"].items():
        data, prior = (
            "{1} ({0} to {2})".format(*map(figures, found[k])) for k in ("data", "prior")
        )
        tail = (
            "below 0.001"
            if found["tail_probability"] < 0.001
            else f"{found['tail_probability']:.3f}"
        )
        finding = f"{'CONFLICT' if found['conflict'] else 'no conflict'} (tail probability {tail})"
        if found["tail_probability"] < 0.05 and not found["conflict"]:
            finding = "too few data to show a conflict"
        yield (
            f"The data alone put {name} at {data}, and the informative part of its prior at "
            f"{prior}: {finding}."
        )
    plain = borrowing["without"]
    found = probability(plain["posterior_probability"], plain["posterior_probability_se"])
    low, high = map(figures, plain["interval"])
    rule = {None: "", True: " It would meet", False: " It would not meet"}[plain["success_met"]]
    yield (
        f"Without borrowing, the posterior probability of H1 is {found}, and delta's median is "
        f"{figures(plain['median'])} ({low} to {high})."
        f"{rule and f'{rule} the success rule, whose threshold was set for the borrowed prior.'}"
    )


def data_by_arm(result: Summary) -> TextTable:
    arms = list(result["arms"].values())
    columns = {
        "Arm": list(result["arms"]),
        "Patients": [f"{arm['patients']:,}" for arm in arms],
        **{f"{k} = 1": [f"{arm['counts'][k]:,}" for arm in arms] for k in arms[0]["counts"]},
        **{f"Mean {k}": [figures(arm["means"][k]) for arm in arms] for k in arms[0]["means"]},
        "Pending": [f"{arm['pending']:,}" for arm in arms],
    }
    if "seen" in arms[0]:
        return _visits(result["arms"])
    return TextTable("The data as read", columns, words=("Arm",))


def _visits(arms: Summary) -> TextTable:
    rows = []
    for label, arm in arms.items():
        for time, seen in arm["seen"].items():
            row = {"Arm": label, "Visit": time, "Seen": f"{seen:,}"}
            for kind, heading, show in (("counts", "{} = 1", str), ("means", "Mean {}", figures)):
                for name, value in arm[kind].items():
                    if name.endswith(f"_{time}"):
                        row[heading.format(name.removesuffix(f"_{time}"))] = show(value)
            rows.append(row)
    enrolled = (
        f"{label} {arm['patients'] + arm['pending']:,}, of whom {arm['pending']:,} are in follow-up"
        for label, arm in arms.items()
    )
    return from_rows("The data as read", rows, [f"Enrolled: {'; '.join(enrolled)}."], ("Arm",))


def data_source(data: Summary) -> Iterator[str]:
    used = "" if data["rows_used"] == data["rows"] else f"{data['rows_used']:,} of "
    source, digest = data["file"] or "a data frame", data["sha256"][:12]
    yield f"Read {used}{counted(data['rows'], 'row')} from {source} (SHA-256 {digest})."
    yield from data["reading"]


def computation(result: Summary) -> Iterator[str]:
    fit, prediction = result["diagnostics"], result["prediction"]
    yield (
        f"Stan: {fit['draws']:,} draws in {fit['chains']} chains, R-hat {fit['rhat']:.3f}, "
        f"effective sample size {fit['ess']:,.0f}, {counted(fit['divergences'], 'divergence')}."
    )
    if prediction:
        yield (
            f"Prediction: {prediction['futures']:,} futures, judged by "
            f"{counted(prediction['fits'], 'Stan fit')}"
            f"{' and a regression' if prediction['method'] == 'regression' else ''}."
        )
    yield (
        f"Brackets hold Monte Carlo standard errors. Seed {result['seed']}, "
        f"{result['engine_version']}."
    )
