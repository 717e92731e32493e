import pytest

from seqstan.errors import InputError
from seqstan.models.registry import BUILT_IN, build_model
from seqstan.models.shared.scenarios import check_scenarios
from seqstan.models.shared.stan_path import stan_path
from seqstan.spec import load_spec
from seqstan.verbs.init import init


@pytest.mark.parametrize("name", [*BUILT_IN, "custom"])
def test_what_is_written_is_a_complete_commented_design(name, tmp_path):
    written = init(name, tmp_path / "new folder")
    assert written[0].name == f"{name}.toml"
    assert sorted(written) == sorted((tmp_path / "new folder").iterdir())
    spec = load_spec(written[0])
    model = build_model(spec)
    assert check_scenarios(model, spec) == []
    assert stan_path(model).is_file()
    assert spec.model.name == (None if name == "custom" else name)
    assert spec.search.power and spec.analyses.spacing
    assert written[0].read_text(encoding="utf-8").count("  # ") >= 6


def test_nothing_is_written_when_one_file_exists(tmp_path):
    (tmp_path / "custom.stan").write_text("mine")
    with pytest.raises(InputError, match=r"custom\.stan' exists already"):
        init("custom", tmp_path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("custom.stan", "mine")]


def test_bad_arguments(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'binomial'"):
        init("binomal", tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        init("binomial", tmp_path / "file")
