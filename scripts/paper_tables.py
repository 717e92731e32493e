"""Tables 1 and 2 of Hagar, Golchi and Klein: seqstan's, the exact ones, and the published ones.

python -m scripts.paper_tables [d1 d2 ...] [--jobs N]

The published values are right for D3 only: docs/validation.md says why.
"""

import argparse
import sys

import seqstan
from scripts.markdown import header, row
from tests.binomial_designs import EXACT_N, example, shortfalls, true_probabilities
from tests.exact import ExactTrial

# n, success thresholds and failure thresholds (their Table 1).
PUBLISHED_DESIGNS = {
    "d1": (200, [0.9904, 0.9859, 0.9629], [0.0234, 0.0538]),
    "d2": (221, [0.9978, 0.9945, 0.9762], [0.0613, 0.0948]),
    "d3": (239, [0.9992, 0.9951, 0.9756], [0.0176, 0.0697]),
    "d4": (252, [0.9924, 0.9873, 0.9644], [0.0226, 0.0500]),
    "d5": (194, [0.9904, 0.9859, 0.9629], None),
}
# Cumulative success, cumulative early failure and expected size (their Table 2).
PUBLISHED_PROBABILITIES = {
    ("d1", "alternative"): ([0.1932, 0.5452, 0.8501], [0.0077, 0.0391], 442.96),
    ("d1", "null"): ([0.0014, 0.0065, 0.0259], [0.3390, 0.7786], 374.90),
    ("d2", "alternative"): ([0.1179, 0.4728, 0.8538], [0.0072, 0.0382], 472.78),
    ("d2", "null"): ([0.0010, 0.0068, 0.0247], [0.4048, 0.8072], 356.04),
    ("d3", "alternative"): ([0.0672, 0.4603, 0.8570], [0.0073, 0.0440], 484.24),
    ("d3", "null"): ([0.0008, 0.0040, 0.0245], [0.2346, 0.7745], 397.22),
    ("d4", "alternative"): ([0.2578, 0.6181, 0.8538], [0.0087, 0.0441], 414.26),
    ("d4", "null"): ([0.0010, 0.0059, 0.0259], [0.3128, 0.7622], 383.62),
    ("d5", "alternative"): ([0.1764, 0.5424, 0.8480], [0.0, 0.0], 456.24),
    ("d5", "null"): ([0.0021, 0.0074, 0.0275], [0.0, 0.0], 598.10),
}


def main(names: list[str], jobs: int | None) -> bool:
    designs, probabilities, verdicts = [], [], []
    for name in names:
        spec, label = example(f"mpox_{name}"), name.upper()
        result = seqstan.design(spec, {"simulation.drift": False}, jobs=jobs, progress=False)
        failure = (result["failure"] or {}).get("thresholds")
        exact = ExactTrial(spec, EXACT_N[name][1])
        thresholds = exact.calibrate()
        designs += [
            (label, "seqstan", result["n"], result["success"]["thresholds"], failure),
            (label, "exact", EXACT_N[name][1], *thresholds),
            (label, "published", *PUBLISHED_DESIGNS[name]),
        ]
        for scenario in ("alternative", "null"):
            sources = {
                "seqstan": result["scenarios"][scenario],
                "exact": exact.operating(scenario, *thresholds),
            }
            found = {
                k: (v["success"], v["failure"][:-1], v["expected_n"]) for k, v in sources.items()
            }
            found["published"] = PUBLISHED_PROBABILITIES[name, scenario]
            probabilities += [
                (label, scenario, source, success, failed, f"{size:.1f}")
                for source, (success, failed, size) in found.items()
            ]
        truth = true_probabilities(spec, result)
        null, alternative = truth["null"], truth["alternative"]
        true = (null["success_without_failure_rule"][-1], alternative["success"][-1])
        missed = shortfalls(name, result, truth) or "none"
        verdicts.append((label, result["n"], *true, alternative["failure"][:-1], missed))
    for columns, rows in (
        (("Design", "Source", "n", "Success thresholds", "Failure thresholds"), designs),
        (
            ("Design", "Scenario", "Source", "Success", "Early failure", "Expected size"),
            probabilities,
        ),
        (("Design", "n", "True type I", "True power", "True failure under H1", "Misses"), verdicts),
    ):
        header(*columns)
        for cells in rows:
            row(*cells)
        print()
    return all(verdict[-1] == "none" for verdict in verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(EXACT_N))
    parser.add_argument("--jobs", type=int)
    sys.exit(not main(**vars(parser.parse_args())))
