"""One analysis of a running trial, as text."""

import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from seqstan.report import doses, facts, platform, subgroups, trial_record, wording
from seqstan.report.base import TextTable, from_rows, judged
from seqstan.report.formats import (
    ABSENT,
    capitalised,
    counted,
    decimals_for,
    exact,
    figures,
    listed,
    mean_region,
    region,
    within,
)
from seqstan.report.terminal import Block, lay_out, warnings_notice
from seqstan.report.wording import comparisons, has_several

Summary = Mapping[str, Any]

_MOST_CHANGES = 5
_EARLIER = {"dropped": "dropped earlier", "succeeded": "succeeded earlier", "left": "left earlier"}
_PROBABILITIES = {
    "posterior": "Pr(hypothesis)",
    "predictive": "Pr(final success)",
    "best": "Pr(best)",
}


def as_text(result: Summary) -> str:
    trial = result["trial"]
    return lay_out(
        [
            [result["title"], *standing(result)],
            [
                *decision(result),
                trial_record.next_analysis(result) if trial else "",
                allocation(result),
            ],
            arms(result),
            rules(result),
            doses.probabilities(result),
            trial and trial_record.thresholds(result),
            list(findings(result)),
            trial and trial_record.estimates(result),
            trial and trial["notes"],
            prior(result),
            data_by_arm(result),
            *(_changes(result) if trial else ()),
            list(data_source(result["data"])),
            list(computation(result)),
            [warnings_notice(result["warnings"])],
        ]
    )


def prior(result: Summary) -> list[str]:
    """What the data have made of the prior, and the result without any that is borrowed."""
    return [*_mixture_weights(result), *_conflicts(result), *_without_borrowing(result)]


def _changes(result: Summary) -> Iterator[Block]:
    if found := result["trial"]["changes"]:
        yield [trial_record.changes(found, found["since"])]
        yield trial_record.changed_values(result, _MOST_CHANGES)


def _word(result: Summary) -> str:
    """What one comparison is called."""
    if result["subgroups"]:
        return "subgroup"
    return "comparison" if result["comparisons"] else wording.arm_word(result)


def standing(result: Summary) -> Iterator[str]:
    size, planned, count = result["n"], result["planned_n"], facts.unit(result)
    plan = "as planned"
    if size != planned:
        side = "more" if size > planned else "fewer"
        plan = f"{abs(size - planned):,} {side} than the {planned:,} planned"
    trial, amount = result["trial"], f"{size:,} {count}"
    amount = counted(size, count.removesuffix("s")) if count.endswith("s") else amount
    if trial and trial["overrun"]:
        stop = trial_record.stop_overrun(result)
        yield (
            f"The trial ended at analysis {stop['analysis']}, with {stop['n']:,} {count}. Its "
            f"decision, {trial_record.earlier_outcome(result, stop)}, stands. These data overran "
            f"it, and have {amount}. They are analysed as a last analysis in its place."
        )
    else:
        is_added = trial and [each for each in trial["schedule"] if each["held"]][-1]["added"]
        plan = "in an analysis that the design lacks" if is_added else plan
        which = f"Analysis {result['analysis']} of {result['analyses']}"
        if result["opens_next"] is not None:
            which = f"After stage {result['analysis']} of at most {result['analyses']}"
        yield f"{which}: {amount}, {plan}."
    yield from trial_record.standing(result) if trial else ()
    if result["pending"] and "seen" in next(iter(result["arms"].values())):
        fate = "are used" if _is_last(result) else "are used, and the rest are predicted"
        patients = counted(result["pending"], "patient")
        yield f"Still in follow-up: {patients}. Their visits so far {fate}."
    elif result["pending"]:
        fate = "left out" if _is_last(result) else "left out of the fit, and predicted"
        yield f"Pending, with no outcome yet: {counted(result['pending'], 'more patient')}, {fate}."
    if lost := sum(arm.get("dropouts", 0) for arm in result["arms"].values()):
        yield f"Dropped out, with no outcome to come: {counted(lost, 'patient')}."
    if has_several(result) and result["analysis"] > 1:
        left = [name for name, arm in judged(result).items() if arm["decision"] in _EARLIER]
        hint = f"Every {_word(result)} is taken to be still in the trial."
        hint += " Name any that has left with --dropped."
        yield (
            f"Left the trial at an earlier analysis: {listed(left)}."
            if left
            else ""
            if trial or result["opens_next"] is not None
            else hint
        )


def _is_last(result: Summary) -> bool:
    return bool(result["analysis"] == result["analyses"] or _has_overrun(result))


def _has_overrun(result: Summary) -> bool:
    return bool(result["trial"] and result["trial"]["overrun"])


def _meets_failure_rule(comparison: Summary) -> bool:
    return bool(comparison["failure"] and comparison["failure"]["met"])


def _verdict(result: Summary) -> str:
    label = "With the overrun" if _has_overrun(result) else "Decision"
    doubt = ", but TOO CLOSE TO CALL" if result["too_close_to_call"] else ""
    return f"{label}: {_trial_outcome(result).upper()}{doubt}"


def _trial_outcome(result: Summary) -> str:
    decision, each = result["decision"], comparisons(result).values()
    failed = [own for own in each if own["decision"] == "failure"]
    words = wording.outcome(result, decision, by_rule=all(map(_meets_failure_rule, failed)))
    if decision in ("continue", "stop_enrolment"):
        return words
    if result["opens_next"] is not None:
        return "the platform ends"
    if _is_last(result):
        return "efficacy shown" if decision == "success" else words
    if decision == "success" and all(own["decision"] != "success" for own in each):
        return "stop, with efficacy shown earlier"
    return words if words == "stop" else f"stop for {words}"


def _own_outcome(result: Summary, comparison: Summary) -> str:
    """The decision on one of several comparisons."""
    decision, by_rule = comparison["decision"], _meets_failure_rule(comparison)
    words = _EARLIER | {"stopped": "ends with the trial", "success": "efficacy shown"}
    words["waiting"] = "waiting, on its prior" if result["opens_next"] is None else "not yet open"
    if decision == "failure" and by_rule and not _is_last(result):
        return "drop"
    return words.get(decision) or wording.outcome(result, decision or ABSENT, by_rule=by_rule)


def decision(result: Summary) -> Iterator[str]:
    judged, several = comparisons(result), has_several(result)
    yield _verdict(result)
    yield from _by_outcome(result) if several else ()
    yield platform.next_arms(result)
    failed = [c["failure"] for c in judged.values() if c["decision"] == "failure" and c["failure"]]
    if not any(each["success"] or each["failure"] for each in judged.values()):
        yield "No rule applies." if several else "The design has no rule at this analysis."
    elif result["decision"] == "stop_enrolment":
        left = (k for k, each in judged.items() if each["decision"] in ("failure", "dropped"))
        flags = "".join(f" --dropped {shlex.quote(name)}" for name in left)
        flags = "" if result["trial"] else f" with --analysis {result['analyses']}{flags}"
        yield (
            f"Efficacy is not yet shown. Follow up the {result['enrolled']:,} patients, and then "
            f"analyse their complete data{flags}."
        )
    rule = f"The {wording.rule(result, 'failure')} rule"
    if failed and not failed[0]["binding"]:
        yield f"{rule} is not binding."
    elif failed and several:
        yield f"{rule} is binding: the error rates hold only if it is obeyed."
    elif failed:
        yield f"{rule} is binding: the type I error holds only if the trial stops."


def _by_outcome(result: Summary) -> Iterator[str]:
    """List the comparisons that have just been decided, and any that could not be."""
    alike: dict[str, list[str]] = {}
    for decision in ("success", "failure", "waiting"):
        for name, own in comparisons(result).items():
            if own["decision"] == decision == "waiting" and result["opens_next"] is None:
                alike.setdefault("not judged, for lack of outcomes", []).append(name)
            elif own["decision"] == decision != "waiting":
                alike.setdefault(_own_outcome(result, own), []).append(name)
    return (f"{capitalised(words)}: {listed(names)}." for words, names in alike.items())


def allocation(result: Summary) -> str:
    """The sentence on the next stage's shares, unless they cannot differ from the plan."""
    adapts = any(arm["best_probability"] is not None for arm in result["arms"].values())
    if not (result["next_allocation"] and (adapts or has_several(result))):
        return ""
    until = f"Until the next analysis, at {result['next_n']:,} {facts.unit(result)} in all,"
    if result["subgroups"]:
        going = (
            k
            for k, own in result["subgroups"].items()
            if own["decision"] in ("continue", "waiting")
        )
        return f"{until} enrol from {listed(going)}."
    if result["opens_next"] is not None and result["next_n"] == result["n"]:
        return "No arm is open in that stage, so nobody enrols."
    shares = (f"{name} {share:.3f}" for name, share in result["next_allocation"].items() if share)
    verb = "enrol" if result.get("baskets") else "allocate"
    return f"{until} {verb} new patients in these shares: {listed(shares)}."


def arms(result: Summary) -> TextTable | None:
    if not has_several(result):
        return None
    found = ("decision", "delta", "best_probability")
    arms = {name: arm for name, arm in judged(result).items() if any(arm[key] for key in found)}
    word, own = (
        _word(result).capitalize(),
        [str(a.get("analysis") or ABSENT) for a in arms.values()],
    )
    columns = {
        word: list(arms),
        **({} if result["opens_next"] is None else {"Its analysis": own}),
        "Decision": [_own_outcome(result, arm) for arm in arms.values()],
    }
    for key, heading in _PROBABILITIES.items():
        cells = [_probability(arm, f"{key}_probability") for arm in arms.values()]
        if set(cells) != {ABSENT}:
            columns[heading] = cells
    columns["Effect (95% interval)"] = [_estimate(arm["delta"], 3) for arm in arms.values()]
    notes = [wording.definition(result)]
    if _PROBABILITIES["posterior"] in columns:
        notes.append(
            f"The hypothesis is that it is {within(result['hypothesis'])}, unless the design gives "
            f"that {_word(result)} bounds of its own."
        )
    notes.append("The estimates and intervals are unadjusted for stopping and selection.")
    if "Pr(best)" in columns:
        notes.append("For an arm that stays, Pr(best) is among those that stay.")
    return TextTable("", columns, notes, (word, "Decision"))


def _estimate(delta: Summary | None, digits: int = 4) -> str:
    if not delta:
        return ABSENT
    values = (delta["median"], *delta["interval"])
    return "{} ({} to {})".format(*(figures(value, digits) for value in values))


def _probability(record: Summary, key: str, threshold: float | None = None) -> str:
    """A probability and its error as text, never rounded onto 0, 1 or the threshold."""
    if (value := record[key]) is None:
        return ABSENT
    error = record[f"{key}_se"]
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


def rules(result: Summary) -> TextTable | None:
    rows = [
        ({_word(result).capitalize(): "" if position else arm} if has_several(result) else {}) | row
        for arm, comparison in comparisons(result).items()
        for position, row in enumerate(_conditions(result, comparison))
    ]
    return from_rows("", rows, [], tuple(rows[0])) if rows else None


def _conditions(result: Summary, comparison: Summary) -> Iterator[dict[str, str]]:
    """A row for each criterion of each rule that is on."""
    for name, side in (("success", "at least"), ("failure", "below")):
        rule = comparison[name]
        for position, found in enumerate(rule["criteria"] if rule else ()):
            label = f"  {rule['join']}" if position else wording.rule(result, name).capitalize()
            if found["on"] == "mean":
                yield _mean_row(label, found)
                continue
            if found["on"] == "predictive" and rule.get("stops") == "enrolment":
                label, event = "Enrolment", "success with those enrolled"
            elif found["on"] == "predictive":
                event = "final success"
            elif found["lower"] is None and found["upper"] is None:
                event = "being the best"
            else:
                is_pooled = result["pooled"] and name == "success"
                event = region(found, "pooled effect" if is_pooled else "effect")
            threshold = found["threshold"]
            yield {
                "Rule": label,
                "Probability of": event,
                "Needs": f"{side} {exact(threshold)}",
                "Found (SE)": _probability(found, "probability", threshold),
                "Met": "yes" if found["met"] else "no",
            }


def _mean_row(label: str, found: Summary) -> dict[str, str]:
    decimals = decimals_for([found["mean_se"]])
    return {
        "Rule": label,
        "Probability of": ABSENT,
        "Needs": mean_region(found, "effect"),
        "Found (SE)": f"{found['mean']:.{decimals}f} ({found['mean_se']:.{decimals}f})",
        "Met": "yes" if found["met"] else "no",
    }


def findings(result: Summary) -> Iterator[str]:
    """The probabilities and the estimate of a trial with one comparison."""
    if has_several(result):
        yield subgroups.pooled_finding(result)
        return
    found = _probability(result, "posterior_probability")
    yield wording.definition(result)
    yield f"Posterior probability of {wording.claim(result)}: {found}"
    if result["predictive_probability"] is not None:
        found = _probability(result, "predictive_probability")
        end = f"{result['final_n']:,} {facts.unit(result)}"
        yield f"Predictive probability of success at {end}: {found}"
    if result["enrolled_probability"] is not None:
        found = _probability(result, "enrolled_probability")
        yield f"Predictive probability of success with the {result['enrolled']:,} enrolled: {found}"
    delta = result["delta"]
    low, high = map(figures, delta["interval"])
    if not (result["adjusted"] or result["repeated_interval"]):  # or else their table has it
        yield (
            f"Posterior median of {wording.effect(result)}: {figures(delta['median'])}, with a "
            f"{delta['level']:.0%} credible interval from {low} to {high}, unadjusted for stopping"
        )


def _mixture_weights(result: Summary) -> Iterator[str]:
    for name, weights in result["mixture_weights"].items():
        after, before = (listed(f"{w:.3f}" for w in weights[key]) for key in ("posterior", "prior"))
        yield f"Weights of the {name} prior's components: {after}, from {before} before the data"


def _conflicts(result: Summary) -> Iterator[str]:
    if not (borrowing := result["borrowing"]):
        return
    for name, found in borrowing["priors"].items():
        data, earlier = (
            "{1} ({0} to {2})".format(*map(figures, found[k])) for k in ("data", "prior")
        )
        chance = found["tail_probability"]
        tail = "below 0.001" if chance < 0.001 else f"{chance:.3f}"
        finding = f"{'CONFLICT' if found['conflict'] else 'no conflict'} (tail probability {tail})"
        if chance < 0.05 and not found["conflict"]:
            finding = "too few data to show a conflict"
        yield (
            f"The data alone put {name} at {data}, and the informative part of its prior at "
            f"{earlier}: {finding}."
        )


def _without_borrowing(result: Summary) -> Iterator[str]:
    if not (borrowing := result["borrowing"]):
        return
    claim = wording.claim(result)
    for arm, plain in borrowing["without_by_arm"].items():
        whose = f" for {arm}" if has_several(result) else ""
        found, would = _probability(plain, "posterior_probability"), plain["success_met"]
        rule = (
            f" It would {'meet' if would else 'not meet'} the efficacy rule, whose threshold was "
            "set for the borrowed prior."
        )
        yield (
            f"Without borrowing, the posterior probability of {claim}{whose} is "
            f"{found}, and the effect's median is {_estimate(plain)}."
            f"{'' if would is None else rule}"
        )


def data_by_arm(result: Summary) -> TextTable:
    rows = dict(result["arms"])
    for label, arm in result["arms"].items():
        rows |= {f"{label}, {name}": own for name, own in arm.get("by_subgroup", {}).items()}
    arms, named = list(rows.values()), wording.arm_word(result).capitalize()
    columns = {
        named: list(rows),
        "Patients": [f"{arm['patients']:,}" for arm in arms],
        **{f"{k} = 1": [f"{arm['counts'][k]:,}" for arm in arms] for k in arms[0]["counts"]},
        **{f"Mean {k}": [figures(arm["means"][k]) for arm in arms] for k in arms[0]["means"]},
        "Pending": [f"{arm['pending']:,}" for arm in arms],
    }
    further = {"dropouts": "Dropped out", "clusters": "Clusters"}
    columns |= {
        heading: [f"{arm[key]:,}" if key in arm else "" for arm in arms]
        for key, heading in further.items()
        if key in arms[0]
    }
    if "seen" in arms[0]:
        return _visits(result["arms"])
    return TextTable("The data as read", columns, words=(named,))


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
