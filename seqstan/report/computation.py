"""How a result was computed, and the checks on that, in words and as tables."""

from dataclasses import replace
from typing import Any

from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.facts import rule_word, trials_per_scenario
from seqstan.report.formats import ABSENT, NOT_KNOWN, counted, listed
from seqstan.report.tables import pairs

_PURPOSES = {"training": "training fit", "check": "checking fit"}


def _engines(result: Reportable) -> str:
    names = list(result["diagnostics"]["engines"] or [result["engine"]])
    return f"{listed(names)} {'engines' if len(names) > 1 else 'engine'}"


def fits(result: Reportable) -> str:
    found = result["diagnostics"]
    made = counted(found["fits"], "Stan fit")
    health = f"{found['retried']:,} tried again, {found['bad']:,} stayed bad"
    health += f", {counted(found['divergences'], 'divergence')}"
    said = f"{made} ({_engines(result)}, {result['method']}): {health}."
    if len(engines := found["engines"] or {}) > 1:
        for engine, purposes in engines.items():
            work = [counted(number, _PURPOSES[purpose]) for purpose, number in purposes.items()]
            said += f" The {engine} engine made {listed(work)}."
    if found["counted"]:
        said += f" Draws were counted in {found['counted']:,}, since {found['why_counted']}."
    return said


def audit(result: Reportable) -> str:
    return f"{_correction(result)} {_audit(result)}".strip()


def _audit(result: Reportable) -> str:
    checks = result["audit"]
    if not checks:
        if not result["confirmed"]:
            return "Stan has not checked these figures."
        fitted = "data set" if result["method"] == "mcmc" else "outcome near a threshold"
        return f"No audit is needed: Stan fitted every {fitted}."
    passed, said = [check for check in checks if check["passed"] and check["bias_se"]], []
    if passed:
        visible = [
            f"{max(sizes):.3f} in a {kind} probability"
            for kind in ("posterior", "predictive")
            if (sizes := [s for c in passed if _kind(c) == kind and (s := c["visible_bias"])])
        ]
        seen = (
            f", where it would have seen a bias, in probits, of {listed(visible)}"
            if visible
            else ""
        )
        said.append(f"The surrogate's audit passed at {counted(len(passed), 'threshold')}{seen}.")
    if others := [check for check in checks if check not in passed]:
        spread = max(check["spread"] for check in others)
        why = (
            f"It lies up to about {spread:.2f} probits from Stan there"
            if spread
            else "Few fits lay near"
        )
        if all(scenario.get("check") for scenario in result["scenarios"].values()):
            why += ", which the corrections and the standard errors allow for"
        said.append(f"The audit has not passed at {counted(len(others), 'threshold')}. {why}.")
    return " ".join(said)


def _kind(check: dict[str, Any]) -> str:
    return "predictive" if check["statistic"] in ("predictive", "enrolled") else "posterior"


def _correction(result: Reportable) -> str:
    """What Stan's own fits of some of the confirming trials changed."""
    each = [
        f"{NOT_KNOWN if found['correction'] is None else format(found['correction'], '+z.4f')} "
        f"under {name} ({counted(found['trials'], 'trial')})"
        for name, scenario in result["scenarios"].items()
        if (found := scenario.get("check")) and found["trials"]
    ]
    if not each or result["method"] == "mcmc":
        return ""
    return (
        "Stan itself fitted a sample of the confirming trials, and the figures are corrected by "
        f"it. The correction to the chance of success is {listed(each)}."
    )


def audit_table(result: Reportable, checks: list[dict[str, Any]]) -> TextTable | None:
    if not checks:
        return None
    rows = [
        {
            "Analysis": str(check["analysis"]),
            "Threshold": rule_word(result, check["rule"]),
            "Probability": _kind(check),
            "Fits nearby": f"{check['fits']:,}",
            "Bias (SE)": f"{check['bias']:+.3f} ({check['bias_se']:.3f})"
            if check["bias_se"]
            else ABSENT,
            "Spread": f"{check['spread']:.3f}" if check["bias_se"] else ABSENT,
            "Visible bias": f"{seen:.3f}" if (seen := check["visible_bias"]) else ABSENT,
            "Verdict": "passed" if check["passed"] else f"not passed: {check['problem']}",
        }
        for check in sorted(checks, key=lambda check: check["analysis"])
    ]
    notes = [
        "Bias is Stan's probit of the probability less the surrogate's, near the threshold. Spread "
        "is the root mean square of that difference, beyond the fits' own Monte Carlo noise. "
        "The audit would have caught the visible bias 19 times in 20. A bias that is too small to "
        "matter passes, however precisely it is known."
    ]
    if len({(row["Analysis"], row["Threshold"]) for row in rows}) < len(rows):
        notes.append(
            "A threshold has several rows if it has several criteria, or if its arms have "
            "different surrogates."
        )
    if any(row["Spread"] == ABSENT for row in rows):
        notes.append("A dash means that too few data sets lie near the threshold.")
    return from_rows("", rows, notes, ("Threshold", "Probability", "Verdict"))


def diagnostics(result: Reportable) -> TextTable:
    found = result["diagnostics"]
    values = {
        "Stan fits that the result rests on": f"{found['fits']:,}",
        "Posterior draws in all": f"{found['draws']:,}",
        "Fits that were tried again with more effort": f"{found['retried']:,}",
        "Fits that stayed bad": f"{found['bad']:,}",
        "Divergent transitions": f"{found['divergences']:,}",
    }
    if found["counted"] is not None:
        values["Fits whose probabilities are counts of draws"] = f"{found['counted']:,}"
    note = (
        "Every fit is tested by its R-hat, effective sample size and divergences, against limits "
        "that allow for the length of its chains. One that fails is tried again. The fits of the "
        "check below are among those counted here."
    )
    return replace(pairs("Diagnostic", "Value", values), notes=[note], words=("Diagnostic",))


def sampler(result: Reportable) -> TextTable | None:
    if not (found := result["sampler"]):
        return None
    rows = [
        {
            "Try": str(number),
            "Start": "the mode" if each["from_mode"] else "random",
            "Chains": str(each["chains"]),
            "Warm-up": f"{'up to ' * each['from_mode']}{each['warmup']:,}",
            "Draws per chain": f"{each['draws']:,}",
            "Target acceptance": f"{each['adapt_delta']:g}",
        }
        for number, each in enumerate(found["tries"], start=1)
    ]
    notes = [
        f"Stan's No-U-Turn sampler, with a greatest tree depth of {found['max_tree_depth']}. A try "
        "is made only if the one before failed its diagnostics, and the check's first fits begin "
        "at the third. A fit that predicts, or that decides a close outcome, takes more draws."
    ]
    return from_rows("The sampler's settings", rows, notes, ("Start",))


def software(result: Reportable) -> dict[str, str]:
    names = {"seqstan_source": "seqstan's source digest", "engine": _engines(result)}
    return {names.get(key, key): version for key, version in result.versions.items()}


def provenance(result: Reportable) -> TextTable:
    values = {
        "seed": str(result["seed"]),
        "method": result["method"],
        "trials per scenario": trials_per_scenario(result),
    }
    if result["futures"]:
        values["futures per predictive probability"] = f"{result['futures']:,}"
    return pairs("Setting or software", "Value", values | software(result))
