"""A program with one term of one of its mixtures in place of the whole sum.

A narrow component leaves no trace in the density a few of its sds away, so no search from other
starts is sure to find it. With the other terms removed, it is the only mode.
"""

import re
from dataclasses import replace
from functools import lru_cache

from seqstan.engines.program import Program, arguments

_MIXTURE = re.compile(r"\b(log_mix|log_sum_exp)\s*\(")
_MOST_TERMS = 8  # of a vector, whose length only the data give


def has_mixture(program: Program) -> bool:
    return bool(single_terms(program))


@lru_cache(maxsize=16)
def single_terms(program: Program) -> list[list[Program]]:
    """For each sum that the density may use, a program per term. A vector's last term repeats."""
    whole = program.before("generated quantities")
    sums = []
    for call in _MIXTURE.finditer(whole.bare_code):
        spans = arguments(whole.bare_code, call.end() - 1)
        terms = _terms(call[1], [f"({whole.code[start:stop]})" for start, stop in spans])
        before, after = whole.code[: call.start()], whole.code[spans[-1][1] + 1 :]
        sums.append([Program(program.name, f"{before}({term}){after}") for term in terms])
    return sums


@lru_cache(maxsize=16)
def raised_sums(program: Program) -> list[Program]:
    """For each sum, the program with 1 added to it. The log density gains 1 at each repeat."""
    whole, raised = program.before("generated quantities"), []
    for call in _MIXTURE.finditer(whole.bare_code):
        start, stop = call.start(), arguments(whole.bare_code, call.end() - 1)[-1][1] + 1
        code = f"{whole.code[:start]}({whole.code[start:stop]} + 1){whole.code[stop:]}"
        raised.append(Program(program.name, code))
    return raised


def without_vector_log_mix(program: Program) -> Program:
    """The same program, for the embedded engine, which has only the form with two terms."""
    code = program.code
    for call in reversed(list(_MIXTURE.finditer(program.bare_code))):
        spans = arguments(Program("", code).bare_code, call.end() - 1)
        if call[1] == "log_mix" and len(spans) == 2:
            weights, terms = (code[slice(*span)] for span in spans)
            same = f"log_sum_exp(log(to_vector({weights})) + to_vector({terms})"
            code = code[: call.start()] + same + code[spans[-1][1] :]
    return replace(program, code=code)


def _terms(function: str, given: list[str]) -> list[str]:
    if function == "log_mix" and len(given) == 3:
        return [f"log{given[0]} + {given[1]}", f"log1m{given[0]} + {given[2]}"]
    if function == "log_sum_exp" and len(given) == 2:
        return given
    vector = f"to_vector{given[-1]}"
    if function == "log_mix":
        vector = f"(log(to_vector{given[0]}) + {vector})"
    # The embedded engine cannot take `num_elements` of a local vector inside `min`.
    return [f"{vector}[min({k + 1}, rows(to_vector{given[-1]}))]" for k in range(_MOST_TERMS)]
