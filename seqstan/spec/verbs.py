"""What `design` and `evaluate` each need of a spec, and a sample size to try it at."""

from numbers import Integral

from seqstan.options import whole
from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError

_FINAL_SIZE, _FINAL_CLUSTERS = 300, 30


def typical_n(spec: Spec, *, planned: bool = True) -> int:
    """An n to try a model at: the spec's own if it has one and `planned`, else a modest one."""
    analyses, anchors = spec.analyses, spec.search.anchors
    if planned and (analyses.sizes or anchors):
        return analyses.sizes[0] if analyses.sizes else sum(anchors or ()) // 2
    final = _FINAL_CLUSTERS if spec.clusters else _FINAL_SIZE
    if spec.accrual and spec.accrual.patients:
        final = min(final, spec.accrual.patients // 2)
    n = max(int(final / analyses.multiples[-1]), analyses.smallest_n)
    return min(n, spec.search.max_n or n)


def check_searchable(spec: Spec) -> None:
    if not spec.success.is_given:
        remedy = "without it there is no power to search for. Use `evaluate`, with a sample size."
        raise BadKeyError("success", None, remedy)
    if spec.analyses.count == "time":
        remedy = (
            "the times and accrual.patients are fixed, so there is no n to find. Use `evaluate`."
        )
        raise BadKeyError("analyses.count", "time", remedy)
    if spec.analyses.sizes is not None:
        remedy = "these fix n. Use `evaluate`, or give spacing instead for `design` to find n."
        raise BadKeyError("analyses.sizes", spec.analyses.sizes, remedy)
    if spec.search.power is None:
        raise BadKeyError(
            "search.power", None, "`design` needs it. Add power = 0.8 under [search]."
        )
    spec.require_scenario("alternative", "the search for power")


def size_to_evaluate(spec: Spec, n: int | None) -> int:
    sizes, n = spec.analyses.sizes, whole(n)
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
