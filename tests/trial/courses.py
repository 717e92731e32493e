"""A trial of three arms for each kind of observation, and figures by which to compare its data."""

import numpy as np

import seqstan
from seqstan.models.registry import build_model
from seqstan.trial.steering import Steering

ARMS = ["a", "b", "control"]
MEANS = np.array([0.8, 1.5, 1.0])
SIZES, EVENTS, PLACES = [30, 60, 90], [15, 35, 60], 90
TIMES = [2, 4, 7]
RATE, DELAY, VISITS, LEAVING = 15, 0.7, [0.3, 0.7], 0.2
DROPOUT = {"dropout": 1 - np.exp(-LEAVING), "dropout_per": 1}


class Rows(seqstan.Model):
    stan_file = "unused.stan"
    vectorised = True

    def simulate(self, parameters, patients, rng):
        return {"y": rng.gamma(2, MEANS[patients["arm"]] / 2)}

    def stan_data(self, patients):
        return {}


class Sums(Rows):
    grouped = True

    def simulate(self, parameters, patients, rng):
        return {"y": rng.gamma(2 * patients["count"], MEANS[patients["arm"]] / 2)}


class Repeated(seqstan.VisitModel, Rows):
    def simulate(self, parameters, patients, rng):
        scale = MEANS[patients["arm"], np.newaxis] / 2
        return {"y": rng.gamma(2, scale, (*patients.shape, len(VISITS)))}

    complete = simulate


class Exponential(seqstan.SurvivalModel):
    stan_file = "unused.stan"
    vectorised = True
    stan_data = Rows.stan_data

    def time_at_hazard(self, parameters, patients, hazard):
        return hazard * MEANS[patients["arm"]]

    def cumulative_hazard(self, parameters, patients, time):
        return time / MEANS[patients["arm"]]


KINDS = {
    "rows": ({"object": Rows}, {"delay": DELAY}),
    "sums": ({"object": Sums}, {"delay": DELAY}),
    "visits": ({"object": Repeated, "visits": VISITS}, DROPOUT),
    "times": ({"object": Exponential}, {"delay": DELAY, "final_follow_up": 1, **DROPOUT}),
    "events": ({"object": Exponential}, {"patients": PLACES, **DROPOUT}),
}


def course_of(kind, accrual=None, **analyses):
    model, own = KINDS[kind]
    counted = {"sizes": EVENTS, "count": "events"} if kind == "events" else {"sizes": SIZES}
    tables = {
        "model": model | {"arms": ARMS},
        "hypothesis": {"lower": 0.0},
        "analyses": counted | analyses,
        "accrual": {"rate": RATE, **own} if accrual is None else accrual,
        "scenarios": {"null": {"delta": 0.0}},
        "success": {"thresholds": 0.975},
    }
    spec = seqstan.Spec.load(tables)
    return build_model(spec).course(spec, spec.analyses.sizes[0])


def timed_course(kind, random=False, count=None, lost=None, **analyses):
    """The same trial with random arrivals, with analyses that count otherwise, or with dropout."""
    accrual = {"rate": RATE, "random": random, **KINDS[kind][1]} | (
        {"dropout": lost} if lost else {}
    )
    if count and kind == "times":
        del accrual["delay"]
    if count == "time":
        accrual.pop("final_follow_up", None)
        accrual["patients"], analyses["sizes"] = PLACES, TIMES
    return course_of(kind, accrual, **analyses, **({"count": count} if count else {}))


def parameters(trials):
    return {"delta": np.zeros(trials)}


def steered(course, weights, places, **options):
    """The look after `weights`, which have shape (analyses held, trials, arms)."""
    trials, rng = weights.shape[1], np.random.default_rng(1)
    steering = Steering(weights, places, course.allocation.blocked)
    return course.run_steered(parameters(trials), trials, rng, steering, True, **options)


def walk(course, trials, places, decide):
    """Every look, and the weights. `decide` gives the next from the figures and the last ones."""
    weights, looks = np.ones((1, trials, len(ARMS))), []
    for _ in course.planned_sizes():
        looks.append(steered(course, weights[1:], places))
        weights = np.append(weights, [decide(figures(looks[-1].patients), weights[-1])], axis=0)
    return looks, weights[1:]


def figures(patients):
    """By arm, the patients, their outcomes or events, and the sum of outcomes or times."""
    count = patients["count"]
    if "event" in patients:
        columns = count, patients["event"], patients["time"]
    elif patients.arrays:
        columns = count, np.isfinite(patients["y"]).sum(axis=-1), np.nansum(patients["y"], axis=-1)
    else:
        columns = count, count, patients["y"] * (count > 0)
    sums = [[(each * patients.in_arm(arm)).sum(axis=-1) for arm in ARMS] for each in columns]
    return np.moveaxis(sums, (0, 1), (-2, -1)).astype(float)


def assert_same_law(found, expected):
    """Each column's mean and spread, within 4.5 Monte Carlo errors: a file has some thousands."""
    found, expected = (np.reshape(each, (len(each), -1)) for each in (found, expected))
    for a, b in ((found, expected), [np.abs(x - expected.mean(axis=0)) for x in (found, expected)]):
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        np.testing.assert_array_less(np.abs(a.mean(axis=0) - b.mean(axis=0)), 4.5 * error + 1e-9)
