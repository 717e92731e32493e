"""`compare`: finished runs, side by side."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping

from seqstan.errors import InputError
from seqstan.results.result import Result
from seqstan.results.sweep import ComparedRuns
from seqstan.store.stored import as_result
from seqstan.verbs.report import report

Run = Result | str | os.PathLike[str]
_RUN_TYPES = (Result, str, os.PathLike)


def compare(
    runs: Iterable[Run] | Mapping[str, Run], *, out: str | os.PathLike[str] | None = None
) -> ComparedRuns:
    """Set results, or the folders of runs, side by side. Nothing is simulated or fitted.

    They may be of any models and releases. Each is named after its folder or else its title, or by
    its key in a dict. `out` is an .html or .docx file for the report, or a folder for report.html.
    """
    if isinstance(runs, _RUN_TYPES) or not isinstance(runs, Iterable):
        raise InputError('Give the runs as a list, as in compare(["d1", "d2"]).')
    given = list(runs.values() if isinstance(runs, Mapping) else runs)
    if len(given) < 2:
        raise InputError(f"Give at least two runs to compare, not {len(given)}.")
    for run in given:
        if not isinstance(run, _RUN_TYPES):
            raise InputError(f"A {type(run).__name__} is neither a result nor a run's folder.")
    results = list(map(as_result, given))
    names = _distinct(list(map(str, runs)) if isinstance(runs, Mapping) else _names(results))
    compared = ComparedRuns(dict(zip(names, results, strict=True)))
    if out is not None:
        report(compared, out=out)
    return compared


def _names(results: list[Result]) -> list[str]:
    """As much of the end of each folder's path as tells it from the others."""
    paths = [result.folder.resolve().parts if result.folder else () for result in results]

    def shortest(path: tuple[str, ...]) -> str:
        ends = (path[-length:] for length in range(1, len(path) + 1))
        own = (end for end in ends if all(p == path or p[-len(end) :] != end for p in paths))
        return "/".join(next(own, path))

    return [
        shortest(path) or result["title"] or "run"
        for path, result in zip(paths, results, strict=True)
    ]


def _distinct(names: list[str]) -> list[str]:
    """Where names repeat, every run's gains its place in the list."""
    if max(Counter(names).values()) == 1:
        return names
    return [f"{place}. {name}" for place, name in enumerate(names, start=1)]
