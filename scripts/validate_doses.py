"""The dose_response and basket models against quadrature. Exits with 1 if any figure is off.

python -m scripts.validate_doses [exnex] [emax] [smooth] [--jobs N]
"""

import argparse
import sys
from collections.abc import Iterator

import numpy as np

import seqstan
from scripts.markdown import header, row
from tests.doses import plain

LIMIT = 4  # standard errors
TABLE_LIMIT = 0.006
ROUNDING = 2e-4  # of a published posterior value, or of a grid's
PLAIN_TRIALS = 8000

# What a figure is, seqstan's value, the reference, and how far apart they may lie.
Compared = tuple[str, float, float, float]


def exnex(jobs: int | None) -> Iterator[Compared]:
    result = seqstan.evaluate(plain.EXNEX, jobs=jobs, progress=False)
    for name, (rates, overall, by_basket) in plain.EXNEX_TABLE.items():
        found = result.scenarios[name]
        yield f"EXNEX at {rates}: any", found["success"][-1], overall, TABLE_LIMIT
        for (basket, own), right in zip(found["arms"].items(), by_basket, strict=True):
            yield f"EXNEX at {rates}: {basket}", own["success"][-1], right, TABLE_LIMIT
    responses, chances, means = plain.EXNEX_POSTERIOR
    data = plain.patients_with(plain.BASKETS, responses, plain.BASKET_SIZES)
    arms = seqstan.analyze(result, data, jobs=jobs, progress=False)["arms"]
    for basket, chance, mean in zip(plain.BASKETS, chances, means, strict=True):
        own, criterion = arms[basket]["success"]["criteria"]
        limits = (
            LIMIT * error + ROUNDING for error in (own["probability_se"], criterion["mean_se"])
        )
        yield f"Pr(rate > 0.1) in {basket}", own["probability"], chance, next(limits)
        yield f"Posterior mean in {basket}", criterion["mean"], mean, next(limits)


def emax(jobs: int | None) -> Iterator[Compared]:
    result = seqstan.evaluate(plain.EMAX, jobs=jobs, progress=False)
    null, points = result.scenarios["null"], plain.emax_prior_points(17)
    limit = LIMIT * null["familywise_error_se"]
    yield "Emax: familywise error", null["familywise_error"], plain.EMAX_ERROR, limit
    for dose, own in null["arms"].items():
        yield f"Emax: false success of {dose}", own["success"][-1], plain.EMAX_ERROR, limit

    for name in ("alternative", "umbrella"):
        found = result.scenarios[name]
        power, selected = plain.emax_trials(name, PLAIN_TRIALS, points)
        yield f"Emax, {name}: power", found["power"], power, _allowed(power, found["power_se"])
        for role, chances in selected.items():
            for dose, right in zip(plain.ARMS, chances, strict=False):
                own, error = (found[key][role][dose] for key in ("selected", "selected_se"))
                yield f"Emax, {name}: {dose} as {role}", own, right, _allowed(right, error)

    responses, points = [9, 12, 13, 15, 4], plain.emax_points(60, 560, 160)
    data = plain.patients_with(plain.ARMS, responses, plain.SIZES)
    found = seqstan.analyze(result, data, jobs=jobs, progress=False)
    weights = points.weights(responses, plain.SIZES)[0]
    for dose, deltas in zip(plain.ARMS, points.deltas.T, strict=False):
        own = found["arms"][dose]
        limit = LIMIT * own["posterior_probability_se"] + ROUNDING
        yield (
            f"Pr(effect > 0) of {dose}",
            own["posterior_probability"],
            weights @ (deltas > 0),
            limit,
        )
    for role, marks in plain.roles_of(points.deltas, plain.RELEVANT).items():
        for dose, right in zip(plain.ARMS[:-1], weights @ marks, strict=False):
            own, error = (found[key][role][dose] for key in ("selected", "selected_se"))
            yield f"Pr({dose} is {role})", own, right, LIMIT * error + ROUNDING


def smooth(jobs: int | None) -> Iterator[Compared]:
    result, trials = seqstan.evaluate(plain.SMOOTH, jobs=jobs, progress=False), 400_000
    for name, means in plain.MEANS.items():
        found, (succeeded, dropped) = result.scenarios[name], plain.smooth_trials(means, trials)
        figures = {
            "any dose succeeds": (found, "success", 1, succeeded.any(axis=1)),
            "all are dropped": (found, "failure", 0, dropped.all(axis=1)),
        }
        for (dose, own), marks in zip(found["arms"].items(), succeeded.T, strict=True):
            figures[f"{dose} succeeds"] = own, "success", 1, marks
        for label, (own, key, t, marks) in figures.items():
            limit = _allowed(marks.mean(), own[f"{key}_se"][t], trials)
            yield f"Smooth, {name}: {label}", own[key][t], marks.mean(), limit
    right = succeeded[:, 1:].all(axis=1).mean()
    limit = _allowed(right, found["power_se"], trials)
    yield "Smooth, alternative: both effective doses succeed", found["power"], right, limit


def _allowed(chance: float, error: float, trials: int = PLAIN_TRIALS) -> float:
    return LIMIT * np.hypot(error, (max(chance * (1 - chance), 1e-3) / trials) ** 0.5)


def main() -> int:
    parts = {"exnex": exnex, "emax": emax, "smooth": smooth}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    header("Figure", "seqstan", "Quadrature", "Allowed", "Agrees")
    agreements = []
    for part in arguments.parts or parts:
        for name, found, right, limit in parts[part](arguments.jobs):
            agreements.append(abs(found - right) <= limit)
            row(
                name,
                *(f"{v:.4f}" for v in (found, right, limit)),
                "yes" if agreements[-1] else "NO",
            )
    return int(not all(agreements))


if __name__ == "__main__":
    sys.exit(main())
