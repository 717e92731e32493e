import pytest

import seqstan
from tests.report import runs
from tests.report.runs import QUIET


@pytest.fixture(scope="package")
def designed():
    return seqstan.design(runs.TWO_ARMS, **QUIET)


@pytest.fixture(scope="package")
def unconfirmed(designed):
    return seqstan.recalibrate(designed, {"search.power": 0.75}, **QUIET)


@pytest.fixture(scope="package")
def one_arm(tmp_path_factory):
    return seqstan.evaluate(runs.ONE_ARM, out=tmp_path_factory.mktemp("runs") / "one arm", **QUIET)


@pytest.fixture(scope="package")
def survival():
    return seqstan.evaluate(runs.SURVIVAL, **QUIET)


@pytest.fixture(scope="package")
def doses():
    return seqstan.evaluate(runs.DOSES, **QUIET)


@pytest.fixture(scope="package")
def own_model(tmp_path_factory):
    return runs.own_model(tmp_path_factory.mktemp("own"))


@pytest.fixture(scope="package")
def held(one_arm, tmp_path_factory):
    vary = {"scenarios.alternative.treatment": [0.6, 1.5, 0.4]}
    out = tmp_path_factory.mktemp("sweeps") / "held"
    return seqstan.sweep(runs.ONE_ARM, vary, hold=one_arm, out=out, **QUIET)


@pytest.fixture(scope="package")
def swept(designed, unconfirmed):
    """Two keys, one of them text, put together from results that are at hand."""
    from seqstan.results.sweep import Combination

    cases = [
        Combination({"title": title, "search.power": power}, result, None)
        for title in runs.ODD_NAMES[:2]
        for power, result in ((0.8, designed), (0.75, unconfirmed))
    ]
    cases[-1].result, cases[-1].error = None, runs.MARKUP
    return seqstan.Sweep(runs.MARKUP, cases, held=False)


@pytest.fixture(scope="package")
def html_of(request):
    """A fixture's report by its name, made once."""
    made = {}

    def html(name):
        if name not in made:
            subject = request.getfixturevalue(name)
            stored = subject.folder and subject.folder / "report.html"
            made[name] = stored.read_text(encoding="utf-8") if stored else subject.to_html()
        return made[name]

    return html
