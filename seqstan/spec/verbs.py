"""What `design` and `evaluate` each need of a spec."""

from numbers import Integral

from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError


def check_searchable(spec: Spec) -> None:
    if not spec.success.is_given:
        remedy = "without it there is no power to search for. Use `evaluate`, with a sample size."
        raise BadKeyError("success", None, remedy)
    if spec.analyses.sizes is not None:
        remedy = "these fix n. Use `evaluate`, or give spacing instead for `design` to find n."
        raise BadKeyError("analyses.sizes", spec.analyses.sizes, remedy)
    if spec.search.power is None:
        raise BadKeyError(
            "search.power", None, "`design` needs it. Add power = 0.8 under [search]."
        )
    spec.require_scenario("alternative", "the search for power")


def size_to_evaluate(spec: Spec, n: int | None) -> int:
    sizes = spec.analyses.sizes
    if spec.search.minimise:
        remedy = "only `design` chooses errors. To evaluate its choice, give the lists it prints."
        raise BadKeyError("search.minimise", spec.search.minimise, remedy)
    if sizes is not None:
        if n not in (None, sizes[0]):
            raise BadKeyError(
                "n", n, f"analyses.sizes = {list(sizes)} fixes n. Give only one of them."
            )
        return sizes[0]
    if n is None:
        raise BadKeyError("n", None, "`evaluate` needs it. Give --n, or sizes under [analyses].")
    if not isinstance(n, Integral):
        raise BadKeyError("n", n, "give a whole number.")
    spec.check_n("n", int(n))
    return int(n)
