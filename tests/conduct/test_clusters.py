"""Cluster trials, against quadrature and against the t test on the clusters' means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import seqstan
from seqstan.errors import InputError
from seqstan.models import calls
from seqstan.models.registry import build_model
from tests.arms.designs import QUIET
from tests.models.bench import ROOT, Bench
from tests.survival.test_posteriors import DRAWS, assert_moments
from tests.survival.trials import assert_mean

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NODES, WEIGHTS = np.linspace(-6, 6, 121), stats.norm.pdf(np.linspace(-6, 6, 121)) / 10
OWN_STAN = """
data { int N; int J; array[N] int cluster; vector[N] treated; vector[N] y; }
parameters { real mu; real delta; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] u = tau * z; }
model { tau ~ normal(0, 1); z ~ std_normal(); y ~ normal(mu + delta * treated + u[cluster], 1); }
"""


class Schools(seqstan.Model):
    def simulate(self, parameters, patients, rng):
        effects = seqstan.cluster_effects(patients, parameters["tau"], rng, parameters.get("u"))
        mean = parameters["mu"] + parameters["delta"] * patients.in_arm("treatment") + effects
        return {"outcome": rng.normal(mean, 1)}

    def stan_data(self, patients):
        cluster, treated = patients["cluster"], patients.in_arm("treatment")
        given = {"cluster": cluster, "treated": treated * 1.0, "y": patients["outcome"]}
        return {"N": patients.size, "J": cluster.max(initial=0), **given}


def spec_of(name, size, sizes, **truth):
    return {
        "model": {"name": name},
        "clusters": {"size": size},
        "hypothesis": {"lower": 0},
        "analyses": {"count": "clusters", "sizes": sizes},
        "scenarios": {"other": truth},
        "success": {"thresholds": 0.975},
    }


def one_trial(spec):
    bench = Bench("linear", {"covariates": None, "priors": None, "failure": None} | spec)
    looks = bench.looks(spec["analyses"]["sizes"][0], 1, "other")
    return bench, calls.one_trial(bench.model, looks[0].patients, 0)


@pytest.mark.parametrize("adjusted", [False, True])
def test_the_logistic_posterior_matches_importance_sampling(adjusted):
    truth = {"control": 0.15, "effect": 0.2, "cluster_sd": 0.9}
    spec = spec_of("logistic", [5, 15, 60], [12], **truth)
    if adjusted:
        spec["covariates"], spec["scenarios"]["other"]["ill_coefficient"] = (
            {"ill": "bernoulli(0.5)"},
            1,
        )
    bench, trial = one_trial(spec)
    draws = bench.fit(trial, DRAWS).draws.flat()
    found = np.column_stack([draws["standardised"], np.log(draws["cluster_sd"])])
    proposal = stats.multivariate_t(found.mean(axis=0), 1.5 * np.cov(found.T), df=4, seed=1)
    points = proposal.rvs(DRAWS)
    terms, sd = points[:, :-1], np.exp(points[:, -1])
    total = stats.norm.logpdf(terms, 0, [5, 2.5, 2.5][: 2 + adjusted]).sum(axis=1)
    total += stats.norm.logpdf(sd) + np.log(sd) - proposal.logpdf(points)
    columns = [
        np.ones(trial.size),
        trial.in_arm("treatment"),
        *([2 * trial["ill"] - 1] if adjusted else []),
    ]
    rows = pd.DataFrame(np.column_stack([trial["cluster"], *columns]))
    sums = rows.assign(y=trial["outcome"], m=trial["count"]).groupby(list(rows)).sum().reset_index()
    for _, own in sums.groupby(0):
        linear = (terms @ own.to_numpy()[:, 1:-2].T)[..., None] + np.outer(sd, NODES)[:, None]
        y, m = own[["y"]].to_numpy(), own[["m"]].to_numpy()
        total += logsumexp(
            (y * linear - m * np.logaddexp(0, linear)).sum(axis=1), b=WEIGHTS, axis=1
        )
    weights = np.exp(total - logsumexp(total))
    assert 1 / np.sum(weights**2) > DRAWS / 4
    assert_moments(draws["log_odds_ratio"], terms[:, 1], weights)
    assert_moments(draws["cluster_sd"], sd, weights)
    if not adjusted:
        control, treated = (
            expit(x[:, None] + np.outer(sd, NODES)) @ WEIGHTS for x in terms.cumsum(axis=1).T
        )
        assert_moments(draws["delta"], treated - control, weights)


@pytest.mark.parametrize("prior", [None, "normal(0, 0.3)"])
def test_the_linear_posterior_matches_quadrature(prior):
    spec = spec_of(
        "linear", [2, 4, 12], [14], control=3, effect=1, sd=1, cluster_sd=0.5, x_coefficient=1
    )
    spec |= {"covariates": {"x": "normal(0, 1)"}, "priors": prior and {"cluster_sd": prior}}
    bench, trial = one_trial(spec)
    design = np.column_stack([np.ones(trial.size), trial.in_arm("treatment"), trial["x"]])
    together, cells = trial["cluster"][:, None] == trial["cluster"], []
    for sd in np.exp(np.linspace(-0.6, 0.6, 25)):
        for tau in np.arange(0.02, 3, 0.04):
            inverse = np.linalg.inv(sd**2 * np.eye(trial.size) + tau**2 * together)
            covariance = np.linalg.inv(design.T @ inverse @ design)
            terms = covariance @ design.T @ inverse @ trial["outcome"]
            left = trial["outcome"] - design @ terms
            log = (
                np.linalg.slogdet(inverse)[1]
                + np.linalg.slogdet(covariance)[1]
                - left @ inverse @ left
            ) / 2
            log += (
                -((tau / 0.3) ** 2) / 2
                if prior
                else np.log(tau / (tau**2 + sd**2 * 14 / trial.size))
            )
            cells.append((log - np.log(sd) ** 2 / 50, tau, terms[1], covariance[1, 1] ** 0.5))
    log, tau, estimate, error = np.transpose(cells)
    weights, draws = np.exp(log - logsumexp(log)), bench.fit(trial, DRAWS).draws.flat()
    assert_moments(draws["cluster_sd"], tau, weights)
    assert_moments(
        draws["delta"], np.append(estimate - error, estimate + error), np.tile(weights, 2) / 2
    )


@pytest.mark.parametrize("covariates", [None, {"ill": "bernoulli(0.5)"}])
def test_true_rates_are_averages_over_clusters(covariates):
    truth = {"control": 0.1, "treatment": 0.3, "cluster_sd": 1.5} | (
        {"ill_coefficient": 1} if covariates else {}
    )
    bench, _ = one_trial(spec_of("logistic", 10, [40], **truth) | {"covariates": covariates})
    patients = bench.looks(40, 2000, "other")[0].patients
    for rates, expected in zip(patients.by_arm("outcome").T / 200, (0.3, 0.1), strict=True):
        assert_mean(rates, expected)


@pytest.mark.parametrize("own", [False, True])
def test_a_future_keeps_the_effects_of_enrolled_clusters_and_draws_new_ones(own, tmp_path):
    spec = spec_of("linear", 30, [8, 12], control=0, effect=0, sd=1, cluster_sd=1.5)
    if own:
        (tmp_path / "schools.stan").write_text(OWN_STAN)
        model = type("Schools", (Schools,), {"stan_file": tmp_path / "schools.stan"})
        spec |= {
            "model": {"object": model},
            "scenarios": {"other": {"mu": 0, "delta": 0, "tau": 1.5}},
        }
    bench, trial = one_trial(spec)
    third = trial.select(trial["cluster"] == 3)
    pending = seqstan.Patients(trial.arms, {"arm": third["arm"][:1].repeat(50), "cluster": 3})
    draws = bench.fit(trial, 2000).draws.flat()
    futures = bench.model.course(bench.spec, 8).finish(trial, draws, 2000, bench.rng, pending)
    assert np.array_equal(np.unique(futures["cluster"][0]), np.arange(1, 13))
    later = futures.select(np.s_[:, trial.size :])
    means = [
        (later["outcome"] * (later["cluster"] == k)).sum(axis=1) / people
        for k, people in ((3, 50), (12, 30))
    ]
    seen = third["outcome"].sum() / 30
    assert means[0].mean() == pytest.approx(seen, abs=0.1)  # shrinkage takes about 2% of it
    assert means[0].std() == pytest.approx((1 / 30 + 1 / 50) ** 0.5, rel=0.15)
    assert means[1].std() > draws["tau" if own else "cluster_sd"].mean()


@pytest.mark.slow
def test_a_normal_design_agrees_with_the_t_test_on_cluster_means():
    truth = {"control": 0, "sd": 1, "cluster_sd": 0.5}
    spec = spec_of("linear", 25, [16])
    spec["scenarios"] = {"null": truth | {"effect": 0}, "alternative": truth | {"effect": 0.7}}
    result = seqstan.evaluate(spec, {"simulation.trials": 50_000}, **QUIET)
    for name, effect in (("null", 0), ("alternative", 0.7)):
        found, shift = result.scenarios[name], effect / np.sqrt((0.25 + 1 / 25) / 4)
        exact = stats.nct.sf(stats.t.ppf(0.975, 14), 14, shift)
        assert found["success"][0] == pytest.approx(exact, abs=4 * found["success_se"][0])
        assert (found["expected_clusters"], found["expected_n"]) == (16, 400)


@pytest.mark.slow
def test_a_binary_design_agrees_with_quadrature():
    """0.0307 and 0.7562 are by quadrature, under slightly different priors for the arms."""
    control, treated = (expit(level + 0.42 * NODES) @ WEIGHTS for level in (-1, -1.7))
    truth = {"control": control, "cluster_sd": 0.42}
    changes = {
        "clusters.size": [10, 30, 100],
        "analyses": {"count": "clusters", "sizes": [12, 24]},
        "scenarios": {"null": truth | {"effect": 0}, "alternative": truth | {"treatment": treated}},
        "success": {"thresholds": [0.99, 0.975]},
        "failure": None,
        "simulation.trials": 30_000,
    }
    result = seqstan.evaluate(ROOT / "examples" / "clusters.toml", changes, **QUIET)
    for name, exact in (("null", 0.0307), ("alternative", 0.7562)):
        found = result.scenarios[name]
        assert found["success"][-1] == pytest.approx(exact, abs=4 * found["success_se"][-1])


@pytest.mark.parametrize("given", [None, "normal(0, 1)", "normal(0, 1) T[0, ]"])
def test_the_prior_for_the_sd_is_stated_as_stan_has_it(given):
    spec = seqstan.Spec.load(ROOT / "examples" / "clusters.toml", {"priors.cluster_sd": given})
    assert str(build_model(spec).priors["cluster_sd"]) == "normal(0, 1) T[0, ]"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors.cluster_sd": "normal(0, 1) T[0, 2]"}, "use a single normal prior"),
        ({"model.name": "binomial"}, "no effect of the cluster"),
        ({"clusters": None}, "needs the people in a cluster"),
        ({"analyses.count": None}, "the analyses count those"),
        ({"scenarios.null.cluster_sd": None}, "cluster_sd.*required"),
        ({"clusters.size": []}, "clusters.size"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        seqstan.evaluate(ROOT / "examples" / "clusters.toml", changes, n=10, **QUIET)
