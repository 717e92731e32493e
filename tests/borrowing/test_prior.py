"""`seqstan prior` against quadrature, and its text in the models that it is meant for."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax
from typer.testing import CliRunner

import seqstan
from seqstan.cli.app import app
from seqstan.errors import InputError
from seqstan.report.figures.forest import plot_forest
from seqstan.spec import parse_distribution
from tests.models.bench import ROOT, Bench, example_of

SPONDYLITIS = ROOT / "examples" / "spondylitis_studies.csv"
MEANS = pd.DataFrame(
    {
        "patients": [74, 166, 328, 20, 25, 58],
        "mean": [-0.51, -0.49, -0.36, -0.47, -0.90, -0.54],
        "sd": [0.88, 0.8, 0.95, 0.88, 0.7, 1.0],
    }
)
RATES = pd.DataFrame({"events": [48, 0, 130, 21], "exposure": [610.0, 25, 2400, 190]})
QUIET = {"progress": False}


def by_quadrature(likelihoods, mean_sd, between, span):
    """The new study's level on a grid, and its mass. Nothing here is shared with the product."""
    level = np.linspace(*span, 1201)
    each = np.array([likelihood(level) for likelihood in likelihoods])
    edges = np.append(level, level[-1] + np.diff(level)[0]) - np.diff(level)[0] / 2
    mass = np.zeros(len(level))
    for tau in between.ppf((np.arange(120) + 0.5) / 120):
        steps = np.diff(
            stats.norm.cdf(np.append(edges[0] - level[:0:-1], edges - level[0]), 0, tau)
        )
        smoothed = np.array([np.convolve(steps, one, "valid") for one in each])
        common = smoothed.prod(axis=0) * stats.norm.pdf(level, 0, mean_sd)
        mass += np.convolve(steps, common, "valid")
    return level, mass / mass.sum()


def moments(values, mass):
    return mass @ values, np.sqrt(mass @ (values - mass @ values) ** 2)


def binomial_truth(table, between=stats.halfnorm(0, 1)):  # noqa: B008
    rows = zip(table.patients, table.responses, strict=True)
    each = [lambda x, n=n, r=r: stats.binom.pmf(r, n, expit(x)) for n, r in rows]
    level, mass = by_quadrature(each, 2, between, (-14, 10))
    return moments(expit(level), mass)


def test_spondylitis_agrees_with_quadrature_and_rbest():
    assert binomial_truth(pd.read_csv(SPONDYLITIS)) == pytest.approx((0.2583, 0.0874), abs=3e-4)
    flags = ["--mean", "normal(0, 2)", "--between", "normal(0, 1)", "--robust", "0.2", "--json"]
    found = json.loads(
        CliRunner().invoke(app, ["prior", "binomial", str(SPONDYLITIS), *flags]).stdout
    )
    alone = found["mixture"]
    assert (alone["mean"], alone["sd"]) == pytest.approx((0.2583, 0.0874), abs=0.002)
    assert found["prediction"]["interval"] == pytest.approx([0.1108, 0.4716], abs=0.005)
    assert alone["effective_sample_size"] == pytest.approx(37, abs=2)
    assert found["effective_sample_size"] == pytest.approx(26, abs=2)
    draws = parse_distribution(found["prior"]).sample(100_000, np.random.default_rng(1))
    assert (found["mean"], found["sd"]) == pytest.approx((draws.mean(), draws.std()), abs=0.002)
    assert found["warnings"] == []


def test_a_normal_outcome_agrees_with_quadrature():
    rows = zip(MEANS["mean"], MEANS.sd / MEANS.patients**0.5, strict=True)
    each = [stats.norm(mean, error).pdf for mean, error in rows]
    truth = moments(*by_quadrature(each, 1, stats.halfnorm(0, 0.44), (-3.5, 2.5)))
    found = seqstan.prior(
        "normal", MEANS, mean="normal(0, 1)", between="normal(0, 0.44)", robust=0, **QUIET
    )
    assert (found.mean, found.sd) == pytest.approx(truth, abs=0.003)


def test_a_known_sd_stands_in_for_the_column(tmp_path):
    MEANS.drop(columns="sd").to_csv(path := tmp_path / "studies.csv", index=False)
    with pytest.raises(InputError, match="--sd NUMBER"):
        seqstan.prior("normal", path)
    each = [stats.norm(row.mean, 2 / row.patients**0.5).pdf for row in MEANS.itertuples()]
    truth = moments(*by_quadrature(each, 1, stats.halfnorm(0, 0.44), (-3.5, 2.5)))
    flags = ["--sd", "2", "--mean", "normal(0, 1)", "--between", "normal(0, 0.44)", "--json"]
    found = json.loads(CliRunner().invoke(app, ["prior", "normal", str(path), *flags]).stdout)
    assert (found["mixture"]["mean"], found["mixture"]["sd"]) == pytest.approx(truth, abs=0.003)


@pytest.mark.filterwarnings("error:Glyph")
def test_the_forest_plot_draws_no_boxes():
    """Of matplotlib's fonts only STIX has the circled letter, and no font has U+0378."""
    estimate = {"median": 0.3, "interval": [0.2, 0.4]}
    study = estimate | {"observed": 0.3, "observed_interval": [0.1, 0.5]}
    studies = [study | {"study": name} for name in ("Ⓐ 2019", "\u0378 2020")]
    figure = plot_forest(
        {"studies": studies, "prediction": estimate, "common": estimate, "measure": "rate"}
    )
    figure.savefig(io.BytesIO(), format="png")
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert labels[:2] == ["Ⓐ 2019", "No. 2"] and "no installed font" in figure.axes[0].get_title()


@pytest.mark.parametrize(
    "patients, responses, between, truth, warning",
    [
        ([60], [15], None, stats.halfnorm(0, 1), "One study"),
        ([30, 45, 20], [0, 0, 0], "uniform(0.1, 0.8)", stats.uniform(0.1, 0.7), "No patient"),
        ([30, 45, 200], [0, 3, 9], "exponential(3)", stats.expon(0, 1 / 3), None),
    ],
)
@pytest.mark.slow
def test_thin_evidence_agrees_with_quadrature(patients, responses, between, truth, warning):
    table = pd.DataFrame({"patients": patients, "responses": responses})
    found = seqstan.prior("binomial", table, between=between, robust=0, **QUIET)
    assert (found.mean, found.sd) == pytest.approx(binomial_truth(table, truth), abs=0.003)
    assert [warning in each for each in found.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("model", ["negative_binomial", "piecewise_exponential", "weibull"])
@pytest.mark.slow
def test_a_rates_prior_means_that_rate_to_its_model(model):
    """Trials drawn from the prior must have control events at the rate that quadrature predicts."""
    counted = model == "negative_binomial"
    table = RATES.assign(patients=[50, 5, 200, 20], dispersion=2.0) if counted else RATES

    def likelihood(row):
        if counted:
            shape = row.patients / row.dispersion
            return lambda x: stats.nbinom.pmf(
                row.events, shape, shape / (shape + row.exposure * np.exp(x))
            )
        return lambda x: stats.poisson.pmf(row.events, row.exposure * np.exp(x))

    each = list(map(likelihood, table.itertuples()))
    mean, sd = moments(*by_quadrature(each, 10, stats.halfnorm(0, 0.5), (-9, 3)))
    found = seqstan.prior(model, table, robust=0, **QUIET)
    scenario = {
        "negative_binomial": {"control": 1, "effect": 1, "dispersion": 1},
        "piecewise_exponential": {"control_hazards": [1], "hazard_ratio": 1},
        "weibull": {"control_median": 1, "hazard_ratio": 1},
    }[model]
    plain = {
        "model": {"name": model} | {"weibull": {"shape": 1}}.get(model, {}),
        "covariates": None,
    }
    plain |= {"scenarios": {"null": scenario}, "failure": None, "search": None}
    bench = Bench(model, plain | {"priors": {found.key: found.prior}})
    draws = {
        k: v.reshape(len(v), -1) for k, v in bench.model.sample_prior(40_000, bench.rng).items()
    }
    control = seqstan.Patients(bench.model.arms, {"arm": np.ones((40_000, 1), int)})
    if counted:
        log_rate = bench.model.predictor(draws, control)
    else:
        log_rate = np.log(bench.model.cumulative_hazard(draws, control, np.ones((40_000, 1))))
    assert (log_rate.mean(), log_rate.std()) == pytest.approx((mean, sd), abs=0.015)


def mixture_density(text, log_value):
    prior = parse_distribution(text)
    parts = zip(prior.weights, prior.arguments, strict=True)
    return sum(weight * stats.norm.pdf(log_value, *pair) for weight, pair in parts)


@pytest.mark.parametrize("centre", [0.6, 0.05], ids=["agreement", "conflict"])
def test_a_mixture_on_the_count_models_intercept(centre):
    text = f"0.8 * normal({centre}, 0.08) + 0.2 * normal({centre}, 1)"
    priors = {"intercept": text, "dispersion": "lognormal(-0.3567, 0.001)"}
    bench = Bench("negative_binomial", {"priors": priors})
    trial = bench.trial(80)
    intercept, effect = np.meshgrid(np.linspace(-0.6, 1.6, 221), np.linspace(-2, 1.5, 141))
    log_density = np.log(mixture_density(text, intercept)) + stats.norm.logpdf(effect, 0, 2.5)
    for arm, count, exposure in zip(
        *(trial[k] for k in ("arm", "outcome", "exposure")), strict=True
    ):
        mean = exposure * np.exp(intercept + effect * (arm == 0))
        log_density += stats.nbinom.logpmf(count, 1 / 0.7, 1 / (1 + 0.7 * mean))
    check_posterior(bench, trial, *moments(effect.ravel(), softmax(log_density).ravel()))


@pytest.mark.parametrize("centre", [-2.9, -3.6], ids=["agreement", "conflict"])
def test_mixtures_on_piecewise_hazards(centre):
    texts = [
        f"0.8 * lognormal({centre}, 0.08) + 0.2 * lognormal({centre}, 1)",
        "0.5 * lognormal(-2.4, 0.1) + 0.3 * lognormal(-2.3, 0.3) + 0.2 * lognormal(-2.4, 1)",
    ]
    overrides = {"model": {"name": "piecewise_exponential", "cut_points": [7]}, "covariates": None}
    overrides["scenarios"] = {
        name: {"control_hazards": [0.055, 0.095], "hazard_ratio": ratio}
        for name, ratio in (("null", 1), ("alternative", 1.4))
    }
    overrides["priors"] = {f"control_hazard_{k + 1}": text for k, text in enumerate(texts)}
    bench = Bench("piecewise_exponential", overrides)
    trial = bench.trial(120)
    level, effect = np.linspace(-6, 0, 1201)[:, np.newaxis], np.linspace(-1.5, 2.5, 201)
    density, treated = stats.norm.pdf(effect, 0, 2.5), trial["arm"] == 0
    for text, (start, end) in zip(texts, [(0, 7), (7, np.inf)], strict=True):
        exposure = np.clip(trial["time"], start, end) - start
        event = (trial["event"] > 0) & (trial["time"] > start) & (trial["time"] <= end)
        log = event.sum() * level + event[treated].sum() * effect
        log -= np.exp(level) * (exposure[~treated].sum() + exposure[treated].sum() * np.exp(effect))
        density *= (np.exp(log - log.max()) * mixture_density(text, level)).sum(axis=0)
    check_posterior(bench, trial, *moments(effect, density / density.sum()))


def check_posterior(bench, trial, mean, sd):
    delta, summaries = np.log(bench.fit(trial, draws=8000).delta), bench.summaries(trial)
    assert (delta.mean(), delta.std()) == pytest.approx((mean, sd), abs=0.07 * sd)
    found = (summaries["estimate"], summaries["standard_error"])
    assert found == pytest.approx((mean, sd), abs=0.2 * sd)


@pytest.mark.slow
def test_its_folder_holds_the_draws_the_plot_and_a_spec(tmp_path):
    import arviz

    table = pd.read_csv(SPONDYLITIS).rename(columns={"patients": "N"}).assign(arm="placebo")
    table.loc[len(table)] = ["Study 1", 100, 80, "active"]
    table.to_excel(tmp_path / "studies.xlsx", index=False)
    reading = {"columns": {"patients": "N"}, "where": {"arm": "placebo"}}
    spec, out = example_of("binomial"), tmp_path / "prior"
    found = seqstan.prior("binomial", tmp_path / "studies.xlsx", spec=spec, out=out, **reading)
    assert found.prediction["mean"] == pytest.approx(0.2583, abs=0.002)
    assert seqstan.Spec.load(out / "spec.toml").priors["control"] == found.prior
    assert f'control = "{found.prior}"' in str(found).splitlines()
    assert arviz.from_netcdf(out / "draws.nc").posterior["level"].shape == (4, 10_000, 8)
    assert expit(found.draws.posterior["new_level"]).mean() == pytest.approx(0.2583, abs=0.003)
    assert (out / "forest.png").read_bytes().startswith(b"\x89PNG")
    labels = [label.get_text() for label in found.plot_forest().axes[0].get_yticklabels()]
    assert labels == [*found.table.study, "Common value", "New study"]


def test_priors_on_the_wrong_scale_and_a_hidden_total_are_doubted():
    table = MEANS.assign(mean=100 * MEANS["mean"], sd=100 * MEANS.sd)
    table.loc[6] = [671, -45, 90]
    found = seqstan.prior("normal", table, mean="normal(0, 2)", between="normal(0, 1)", **QUIET)
    for words in ("sum of the others", "far from --mean", "far end of --between"):
        assert any(words in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "text, arguments, message",
    [
        ("patients,responses\n10,11\n", {}, "row 2.*11 responses are more than its 10"),
        ("patients,responses\n10,0.3\n", {}, "row 2.*whole number"),
        ("patients,responses\n10,3\n12,\n", {}, "row 3.*missing"),
        ("patients,responses\n0,0\n", {}, "at least one patient"),
        ("patients,responses\n", {}, "no studies"),
        ("n,r\n10,3\n", {}, "no column 'patients' or 'responses'"),
        ("study,patients,responses\nA,10,3\nB,9,1\nTotal,19,4\n", {}, "row of totals"),
        ("patients,responses\n10,3\n", {"robust": 1}, "--robust"),
        ("patients,responses\n10,3\n", {"sd": 2}, "--sd: only the normal"),
        ("patients,responses\n10,3\n", {"sd": 0}, "--sd 0: give a number above 0"),
        ("patients,responses\n10,3\n", {"mean": "beta(1, 1)"}, "--mean.*normal"),
        ("patients,responses\n10,3\n", {"between": "normal(-9, 1)"}, "no weight above 0"),
        ("patients,responses\n10,3\n", {"interval": 2}, "only piecewise"),
        ("patients,responses\n10,3\n", {"spec": example_of("normal")}, "its model is normal"),
        ("patients,responses\n10,3\n", {"spec": ROOT / "examples/vaccine.toml"}, "no control arm"),
    ],
)
def test_bad_input_is_named(tmp_path, text, arguments, message):
    (tmp_path / "studies.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        seqstan.prior("binomial", tmp_path / "studies.csv", **arguments)
