"""A real trial's probabilities, by the very machinery that gave the design its own.

The trial is a simulation of one data set, whose futures fill the last analysis.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit, ndtr, ndtri

from seqstan.arrays import Array
from seqstan.engines.fitting import AFRESH
from seqstan.errors import SeqstanError
from seqstan.interim.decision import Probability
from seqstan.logits import logit_to_probit
from seqstan.parallel.runner import Runner
from seqstan.results.records import PredictionRecord
from seqstan.simulation.base import Focus, Simulation, Target
from seqstan.simulation.builder import BadFitsError, Builder, Order
from seqstan.simulation.effort import Effort, usual_effort
from seqstan.simulation.fit_tasks import FitSummary, Observed
from seqstan.simulation.fits import last_rule_of
from seqstan.simulation.job import Job
from seqstan.simulation.own_fits import OwnFits
from seqstan.simulation.refinement import refine
from seqstan.simulation.simulator import Simulator
from seqstan.simulation.stan_futures import Counted, StanFutures
from seqstan.simulation.stan_values import audit_entry
from seqstan.simulation.teaching import teach
from seqstan.simulation.training import Trainer
from seqstan.surrogate.predictive import counted, density
from seqstan.surrogate.selection import shared_error
from seqstan.surrogate.settings import PREDICTIONS, Statistic

CHAINS = 4
STRICT_RHAT = 1.01
_DRAWS = 8000
_TOLERANCE = 1e-3  # in probits
_POSTERIOR_ERROR = 0.001  # that counts of draws are taken down to, where they must serve
_FUTURES_SHARE = 0.4  # of a design's trials, which cost about as much each
_UNREAD_SHARE, _UNREAD_FITS = 0.125, 24  # where no rule reads the prediction, two decimals do
_INFORMATION = 1e-9  # with one interim data set, nothing is regressed on its share of the last


@dataclass(frozen=True)
class Probabilities:
    """The answer to one question. `fit` is of the real data, by chains from random starts.

    `checked` has the predictions that Stan's fits of some futures have corrected. `means` are as
    in `FitSummary`, from the sharpest fit.
    """

    fit: FitSummary
    simulation: Simulation
    final: float
    prediction: PredictionRecord | None
    warnings: list[str]
    checked: dict[Statistic, Counted]
    means: dict[str, tuple[float, float]]

    def of(self, statistic: Statistic, rule: str | None = None) -> Probability:
        """One statistic's probability. `rule` is the one whose threshold it may be tied with."""
        estimates = self.simulation.estimates(statistic, 0, self.final)
        if estimates is None:  # with no last threshold, no future can succeed
            return Probability(0.0, 0.0, -np.inf, tied=False)
        own = (rule, statistic, 0)
        ties = (t for t in self.simulation.ties if (t.rule, t.statistic, t.analysis) == own)
        tied = any(each.rows.size for each in ties)
        if statistic in self.checked and not tied:
            z, errors = _with_errors(self.checked[statistic])
            return Probability(float(ndtr(z)), float(np.hypot(*errors)), z, tied)
        region = self.simulation.analyses[0].regions.get(statistic)
        mean = self.means[region.estimand] if region and region.of_mean else None
        return Probability(*estimates.probability(0), float(estimates.expected[0]), tied, mean)


def _with_errors(found: Counted) -> tuple[float, Array]:
    """A prediction's probit, and its standard errors from the futures and from their residuals."""
    (z,), (error,) = counted(found.share, found.effective)
    return float(z), density(z) * np.array([error, found.error])


def find_probabilities(
    job: Job, runner: Runner, observed: Observed, targets: list[Target], final: float | None
) -> Probabilities:
    """Fit the data, and predict success at the last threshold `final` unless that is None."""
    simulator = Simulator(job, runner)

    def work(job: Job) -> Probabilities:
        effort = usual_effort(job)
        effort = replace(effort, futures=round(_FUTURES_SHARE * effort.trials))
        if not any(target.statistic in PREDICTIONS for target in targets):
            effort = replace(
                effort, futures=round(_UNREAD_SHARE * effort.futures), near_fits=_UNREAD_FITS
            )
        return _found(job, effort, runner, observed, targets, final)

    found = simulator.with_best_features(job.n, job.stream, work)
    return replace(found, warnings=simulator.warnings + found.warnings)


def _found(
    job: Job,
    effort: Effort,
    runner: Runner,
    observed: Observed,
    targets: list[Target],
    final: float | None,
) -> Probabilities:
    information = [1.0] if final is None else [_INFORMATION, 1.0]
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
            trainer.explore()
            teach(trainer)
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
    own = [each.summary.means for each in OwnFits(builder).sound(0, [0])]
    means = {name: min((each[name] for each in own), key=lambda m: m[1]) for name in fit.means}
    if final is None:
        return Probabilities(fit, simulation, focus.final, None, trainer.warnings, {}, means)
    futures = StanFutures(OwnFits(builder), simulation, float(ndtri(final)))
    checked = _checked(futures, simulation, kinds)
    prediction = _prediction(builder, simulation, focus, futures, checked)
    return Probabilities(fit, simulation, focus.final, prediction, trainer.warnings, checked, means)


def _checked(
    futures: StanFutures, simulation: Simulation, kinds: Sequence[Statistic]
) -> dict[Statistic, Counted]:
    """The predictions that Stan's fits of some futures correct. Those of counts are all settled."""
    one = np.zeros(1, int)
    found = {kind: futures.count(0, kind, one, np.zeros(1)) for kind in kinds}
    return {} if simulation.analyses[-1].table.own_fits else found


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
    builder: Builder,
    simulation: Simulation,
    focus: Focus,
    futures: StanFutures,
    checked: dict[Statistic, Counted],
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
    if checked:
        sampling, inherited = _with_errors(checked["predictive"])[1].tolist()
        regression = inherited
    fits, residuals = builder.fits[1].all, futures.residuals
    target = Target("success", "posterior", 1, final)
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
        "audit": audit_entry(target, residuals) if not last.fitted.all() else None,
    }
