"""A scenario's keys for subgroups and the claims made of them, and for a user's comparisons."""

from itertools import compress

from seqstan.calibration.performance import Figures
from seqstan.calibration.status import Status
from seqstan.results.records import ArmRecord, ClaimRecord, KindRecord, SubgroupRecord


def by_kind(status: Status, found: Figures, compared: dict[str, ArmRecord]) -> KindRecord:
    """`compared` has each comparison's results. Keys of another kind of design are None."""
    record: KindRecord = {
        "comparisons": compared if status.policy.compares == "named" else None,
        "subgroups": None,
        "claims": None,
        "includes_ineffective": None,
        "includes_ineffective_se": None,
    }
    if status.policy.compares == "subgroups":
        record["subgroups"] = {k: _with_size(found, k, own) for k, own in compared.items()}
        record["claims"] = _claims(found, list(compared))
        false = found.overall("familywise_error")
        record["includes_ineffective"], record["includes_ineffective_se"] = false
    return record


def _with_size(found: Figures, name: str, results: ArmRecord) -> SubgroupRecord:
    size, error = found.overall(f"expected {name}")
    return {**results, "expected_n": size, "expected_n_se": error}


def _claims(found: Figures, names: list[str]) -> list[ClaimRecord]:
    """Each set of subgroups that succeeded in some trial, the likeliest first."""
    each = enumerate(zip(found.means["claims"], found.errors["claims"], strict=True), start=1)
    claims: list[ClaimRecord] = [
        {
            "subgroups": list(compress(names, (number >> k & 1 for k in range(len(names))))),
            "probability": float(mean),
            "probability_se": float(error),
        }
        for number, (mean, error) in each
        if mean
    ]
    return sorted(claims, key=lambda claim: -claim["probability"])
