"""A real trial's probabilities, by the very machinery that gave the design its own.

The trial is a simulation of one data set, whose futures fill the last analysis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit, ndtri

from seqstan.engines.fitting import AFRESH
from seqstan.errors import SeqstanError
from seqstan.interim.decision import Probability
from seqstan.logits import logit_to_probit
from seqstan.parallel.runner import Runner
from seqstan.results.records import PredictionRecord
from seqstan.simulation.base import AuditEntry, Focus, Simulation, Target
from seqstan.simulation.builder import BadFitsError, Builder, Order
from seqstan.simulation.effort import Effort, usual_effort
from seqstan.simulation.feature_choice import NoFeaturesError
from seqstan.simulation.fit_tasks import FitSummary, Observed
from seqstan.simulation.fits import last_rule_of
from seqstan.simulation.job import Job
from seqstan.simulation.refinement import refine
from seqstan.simulation.simulator import Simulator
from seqstan.simulation.teaching import teach
from seqstan.simulation.training import Trainer
from seqstan.surrogate.selection import shared_error
from seqstan.surrogate.settings import PREDICTIONS, Statistic

CHAINS = 4
STRICT_RHAT = 1.01
_DRAWS = 8000
_TOLERANCE = 1e-3  # in probits
_POSTERIOR_ERROR = 0.001  # that counts of draws are taken down to, where they must serve
_FUTURES_SHARE = 0.4  # of a design's trials, which cost about as much each
_UNREAD_SHARE, _UNREAD_FITS = 0.125, 24  # where no rule reads the prediction, two decimals do
_NESTED_FUTURES = 400
_NO_CARRY_OVER = 1e-9  # what the features miss of these data is the same in all their futures


@dataclass(frozen=True)
class Probabilities:
    """The answer to one question. `fit` is of the real data, by chains from random starts."""

    fit: FitSummary
    simulation: Simulation
    final: float
    prediction: PredictionRecord | None
    warnings: list[str]

    def of(self, statistic: Statistic, rule: str | None = None) -> Probability:
        """One statistic's probability. `rule` is the one whose threshold it may be tied with."""
        estimates = self.simulation.estimates(statistic, 0, self.final)
        if estimates is None:  # with no last threshold, no future can succeed
            return Probability(0.0, 0.0, -np.inf, tied=False)
        own = (rule, statistic, 0)
        ties = (t for t in self.simulation.ties if (t.rule, t.statistic, t.analysis) == own)
        tied = any(each.rows.size for each in ties)
        return Probability(*estimates.probability(0), float(estimates.expected[0]), tied)


def find_probabilities(
    job: Job, runner: Runner, observed: Observed, targets: list[Target], final: float | None
) -> Probabilities:
    """Fit the data, and predict success at the last threshold `final` unless that is None."""
    simulator = Simulator(job, runner)

    def work(job: Job, nested: bool = False) -> Probabilities:
        effort = usual_effort(job)
        effort = replace(effort, futures=round(_FUTURES_SHARE * effort.trials))
        if not any(target.statistic in PREDICTIONS for target in targets):
            effort = replace(
                effort, futures=round(_UNREAD_SHARE * effort.futures), near_fits=_UNREAD_FITS
            )
        if nested:
            effort = replace(effort, futures=_NESTED_FUTURES, most_futures=0, nested=True)
        return _found(job, effort, runner, observed, targets, final)

    try:
        found = simulator.with_best_features(job.n, job.stream, work)
    except NoFeaturesError as error:
        found = work(simulator.job, nested=True)
        simulator.warnings.append(
            f"{error} Stan fitted each of fewer futures instead, so the predictive probability has "
            "a larger standard error."
        )
    return replace(found, warnings=simulator.warnings + found.warnings)


def _found(
    job: Job,
    effort: Effort,
    runner: Runner,
    observed: Observed,
    targets: list[Target],
    final: float | None,
) -> Probabilities:
    information = [1.0] if final is None else [_NO_CARRY_OVER, 1.0]
    builder = Builder(job, effort, runner, information=information)
    builder.observe(observed)
    fit = _fit_real_data(builder)
    targets = [replace(target, analysis=0, masses=np.ones((1, 1))) for target in targets]
    focus = Focus(targets, 0.0 if final is None else float(logit(final)))
    trainer = Trainer(builder, (), lambda simulation, predictive: focus)
    try:
        if final is not None:
            for statistic, z in (("posterior", None), *last_rule_of(job.spec).criteria):
                targets.append(
                    Target("success", statistic, 1, float(ndtri(final)) if z is None else z)
                )
            kinds = PREDICTIONS[: 1 + job.spec.stops_enrolment]
            builder.fit(Order(0, 0, effort.futures, predicts=kind) for kind in kinds)
            if effort.nested:
                builder.fit(Order(1, row) for row in range(len(builder.indexes[1])))
            else:
                trainer.explore()
                teach(trainer, reported=True)
        refine(trainer)
        if any(ties.rows.size for ties in builder.ties if ties.statistic in PREDICTIONS):
            # The last analysis' error may be what leaves it open.
            builder.effort = replace(effort, near_fits=3 * effort.near_fits, strictness=4)
            trainer.learn()
            refine(trainer)
        trainer.fit_undescribed()
    except BadFitsError as error:
        raise SeqstanError(
            "Too many Stan fits of the trial's possible final data stayed bad after harder tries "
            f"({error.problem}), so the predictive probability cannot be trusted. Check the data's "
            "values and units, and then the model."
        ) from None
    simulation = builder.simulation()
    prediction = None if final is None else _prediction(builder, simulation, focus, trainer.audit)
    return Probabilities(fit, simulation, focus.final, prediction, trainer.warnings)


def _fit_real_data(builder: Builder) -> FitSummary:
    order = Order(0, 0, draws=_DRAWS, tolerance=_TOLERANCE, level=AFRESH, chains=CHAINS)
    try:
        fit = builder.fit([order])[0].summary
        if fit.divergences or not fit.rhat <= STRICT_RHAT:
            fit = builder.fit([order._replace(level=AFRESH + 1)])[0].summary
    except BadFitsError as error:
        raise _unsound(error.problem) from None
    if fit.problem:
        raise _unsound(fit.problem)
    rough = max(e * np.exp(-(z**2) / 2) for z, e in zip(fit.z, fit.error, strict=True)) / 2.5
    if not fit.sharp and rough > _POSTERIOR_ERROR:
        more = min((rough / _POSTERIOR_ERROR) ** 2, builder.effort.most_draws / _DRAWS)
        builder.fit([Order(0, 0, draws=5 * _DRAWS, level=AFRESH)] * int(more / 5 + 1))
    return fit


def _unsound(problem: str) -> SeqstanError:
    return SeqstanError(
        f"Stan's fit of the trial's data stayed bad after harder tries: {problem}. No decision "
        "can rest on it. Check the data's values and units, and then the model."
    )


def _prediction(
    builder: Builder, simulation: Simulation, focus: Focus, audit: list[AuditEntry]
) -> PredictionRecord:
    final = float(logit_to_probit(focus.final))
    predictive, last = (
        simulation.estimates("predictive", 0, focus.final),
        simulation.last_success(final),
    )
    assert predictive is not None
    whole = predictive.probability(0)[1]
    sampling = whole and whole * float(predictive.error[0] / predictive.whole_error[0])
    inherited = max(whole**2 - sampling**2, 0) ** 0.5
    masses = builder.future_masses()[np.newaxis]
    regression = min(float(shared_error(last, final, masses)[0]), inherited)
    fits = builder.fits[1].all
    return {
        "method": "nested" if last.fitted.all() else "regression",
        "futures": sum(fit.request.futures for fit in builder.fits[0].all),
        "distinct_futures": len(last.z),
        "fits": len(fits),
        "bad_fits": sum(bool(fit.summary.problem) for fit in fits),
        "counted_fits": sum(bool(fit.summary.why_counted) for fit in fits),
        "errors": {
            "futures": sampling,
            "classification": (inherited**2 - regression**2) ** 0.5,
            "regression": regression,
        },
        "audit": audit[0] if audit else None,
    }
