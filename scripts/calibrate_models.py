"""Simulation-based calibration of every built-in model. Exits with 1 if any fails.

python -m scripts.calibrate_models [--replicates 1000] [--jobs N] [MODEL ...]

Each model runs on the spec that `seqstan init` writes, with priors narrow enough to simulate from.
"""

import argparse
import sys
import tempfile

import seqstan
from seqstan.checking.result import CheckResult
from seqstan.models.registry import BUILT_IN

# No two priors of a model are alike, so that none can stand in for another unseen.
PRIORS = {
    "binomial": {"treatment": "beta(3, 2)", "control": "0.5 * beta(30, 70) + 0.5 * beta(2, 2)"},
    "normal": {"treatment": "normal(8, 5)", "sd": "lognormal(2.5, 0.4)"},
    "logistic": {
        "intercept": "normal(0.2, 0.7)",
        "log_odds_ratio": "normal(0.4, 0.6)",
        "age_coefficient": "normal(-0.03, 0.02)",
        "severe_coefficient": "normal(-0.8, 0.5)",
    },
    "linear": {
        "intercept": "normal(8, 1)",
        "difference": "normal(-0.2, 0.5)",
        "baseline_coefficient": "normal(0.5, 0.3)",
        "age_coefficient": "normal(0, 0.02)",
        "sd": "lognormal(-0.2, 0.4)",
    },
    "negative_binomial": {
        "intercept": "normal(0.6, 0.5)",
        "log_rate_ratio": "normal(-0.2, 0.4)",
        "dispersion": "lognormal(-0.5, 0.6)",
    },
    "ordinal": {"log_odds_ratio": "normal(0.3, 0.8)"},
    "beta_quantile": {"a": "uniform(1, 12)", "b": "uniform(100, 1000)"},
    "repeated_measures": {
        "intercept": "normal(1, 1.5)",
        "difference": "normal(0.3, 0.5)",
        "earlier_difference": "normal(-0.2, 0.8)",
        "sd": "lognormal(0.2, 0.4)",
    },
    "weibull": {
        "control_median": "lognormal(2.5, 0.4)",
        "shape": "lognormal(0.2, 0.3)",
        "hazard_ratio": "lognormal(-0.2, 0.5)",
    },
    "dose_response": {
        "control": "0.5 * beta(20, 60) + 0.5 * beta(2, 3)",
        "emax": "normal(0.5, 1)",
        "ed50": "lognormal(3, 1)",
    },
    "basket": {
        "mean_1": "normal(-1.5, 0.8)",
        "between_1": "normal(0, 0.5)",
        "mean_2": "normal(-0.3, 1)",
        "between_2": "normal(0.3, 0.7)",
        "alone": "normal(-1, 1.3)",
    },
    "cox": {"hazard_ratio": "lognormal(-0.2, 0.5)"},
    "piecewise_exponential": {
        "control_hazard_1": "lognormal(-2.9, 0.4)",
        "control_hazard_2": "lognormal(-2.4, 0.4)",
        "control_hazard_3": "lognormal(-3.2, 0.5)",
        "control_hazard_4": "lognormal(-3.9, 0.5)",
        "hazard_ratio": "lognormal(0.2, 0.4)",
        "x2_coefficient": "normal(0, 0.3)",
        "x2_interaction": "normal(0.1, 0.2)",
    },
}


def calibrate(model: str, replicates: int, n: int = 60, jobs: int | None = 1) -> CheckResult:
    overrides = {f"priors.{name}": prior for name, prior in PRIORS[model].items()}
    with tempfile.TemporaryDirectory() as folder:
        spec = seqstan.Spec.load(seqstan.init(model, folder)[0], overrides)
        return seqstan.check(spec, n=n, replicates=replicates, jobs=jobs, progress=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(BUILT_IN))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(BUILT_IN):
        parser.error(f"there is no model {', '.join(unknown)}")
    print("| Model | From the prior | From interims | Largest bias | Spread | Passed |")
    print("|---|---|---|---|---|---|")
    problems = []
    for model in arguments.models or BUILT_IN:
        result = calibrate(model, arguments.replicates, jobs=arguments.jobs)
        prior, interim = result.experiments[:2]
        tests = [test for experiment in result.experiments for test in experiment.tests]
        bias, spreads = max(abs(test.bias) for test in tests), [test.spread for test in tests]
        found = [*result.problems, *(str(e) for e in (prior, interim) if e.skipped)]
        problems += [f"{model}: {problem}" for problem in found]
        print(
            f"| `{model}` | {prior.replicates} | {interim.replicates} | {bias:.2f} "
            f"| {min(spreads):.2f} to {max(spreads):.2f} | {'no' if found else 'yes'} |",
            flush=True,
        )
    print(*problems, sep="\n", file=sys.stderr)
    return int(bool(problems))


if __name__ == "__main__":
    sys.exit(main())
