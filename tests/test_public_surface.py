"""Whatever users could rely on in a release is still there: the surface only grows.

public_surface.txt has a line for each promise. `python -m tests.test_public_surface` adds those
that are new, and never removes one.
"""

import inspect
import re
import tempfile
import tomllib
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import pydantic
import typer

import seqstan
from seqstan.cli.app import app
from seqstan.models.registry import build_model
from tests.runs import specs
from tests.runs.specs import QUIET

RECORD = Path(__file__).with_name("public_surface.txt")
EXAMPLES = Path(__file__).parents[1] / "examples"
KEPT = Path(__file__).parent / "runs" / "first_release"
# The keys of these tables are names that the spec or the model chose.
NAMED_BY_USERS = {"scenarios", "values", "distributions", "effective_sample_size", "reached"}
NAMED_BY_USERS |= {"success_change", "mixture_weights", "counts", "means", "parameters"}
NAMED_BY_USERS |= {"covariates", "columns", "probabilities", "patients"}
COUNTS = specs.COUNTS | {
    "simulation": specs.COUNTS["simulation"] | {"method": "surrogate", "training": 0.1}
}
# Four responses of four lie on the first threshold, which makes a close call.
TIED = {"success": {"thresholds": [1 - 0.3**5, 0.9]}, "failure": None, "search": None}
TIED |= {"simulation.trials": 2000}


def signature(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = [p.name for p in parameters if p.default is p.empty]
    yield f"{name}() requires only ({', '.join(required)})"
    for position, parameter in enumerate(parameters, start=1):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({parameter.name}{default})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) at position {position}"


def members(name, kind, instance=None):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("seqstan")]
    found = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
    for key in found | set(vars(instance) if instance else ()):
        method = inspect.isroutine(member := getattr(kind, key, None)) and callable(member)
        special = key in ("__getitem__", "__iter__", "__len__", "_repr_html_")
        if special or not key.startswith(("_", "model_")):
            yield from signature(f"{name}.{key}", member) if method else [f"{name}.{key}"]


def python_names():
    yield f"seqstan.__version__ is a {type(seqstan.__version__).__name__}"
    for key in seqstan.__all__:
        name, value = f"seqstan.{key}", getattr(seqstan, key)
        if not isinstance(value, type):
            yield from signature(name, value)
            continue
        yield from members(name, value)
        known = {*seqstan.__all__, "Exception", "ValueError", "Mapping"}
        yield from (f"{name} subclasses {b.__name__}" for b in value.__mro__ if b.__name__ in known)
    # Users make these themselves. Results come only from the verbs.
    yield from signature("seqstan.Patients", seqstan.Patients)
    yield from members(
        "seqstan.Patients", seqstan.Patients, seqstan.Patients(("treatment",), {"arm": [0]})
    )


def command_line():
    root = typer.main.get_command(app)
    for name, command in [("", root), *((f" {n}", c) for n, c in root.commands.items())]:
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        yield f"command seqstan{name} requires {sum(p.required for p in command.params)} arguments"
        for position, argument in enumerate(arguments, start=1):
            yield f"command seqstan{name} {argument.metavar} at position {position}"
        for option in (p for p in command.params if p not in arguments):
            kind = "" if option.is_flag else " VALUE, repeatable" if option.multiple else " VALUE"
            yield from (f"command seqstan{name} {flag}{kind}" for flag in option.opts)


def spec_keys(prefix, section):
    section.model_rebuild()
    for key, field in zip(section.known_keys(), section.model_fields.values(), strict=True):
        yield f"{prefix}{key}"
        hints = [field.annotation]
        while hints:
            hint = hints.pop()
            if get_origin(hint) is Literal:
                yield from (f"{prefix}{key} = {choice!r}" for choice in get_args(hint))
            elif inspect.isclass(hint) and issubclass(hint, pydantic.BaseModel):
                yield from spec_keys(f"{prefix}{key}.", hint)
            else:
                hints += get_args(hint)


def built_in_models():
    for example in sorted(EXAMPLES.glob("*.toml")):
        name = tomllib.loads(example.read_text(encoding="utf-8"))["model"]["name"]
        model = build_model(seqstan.Spec.load(example))
        yield from spec_keys(f"spec of {name}: model.", model.Options)
        yield from (f"spec of {name}: priors.{key}" for key in model.priors)
        for prior in model.priors.values():
            yield from ["model.priors[name].arguments"] * hasattr(prior, "arguments")
        yield from (f"data of {name}: {column}" for column in model.outcomes)
        try:
            model.check_scenario({"?": np.zeros(1)})
        except seqstan.InputError as error:
            known = re.findall(r"\w+", str(error).rpartition(":")[2])
            yield from (f"spec of {name}: scenarios.*.{key}" for key in known)


def keys(prefix, value, name=""):
    if isinstance(value, list):
        for item in value:
            yield from keys(prefix, item)
    elif isinstance(value, dict):
        for key, item in value.items():
            path = prefix + ("*" if name in NAMED_BY_USERS else key)
            yield path
            yield from keys(f"{path}.", item, key)


def returned(verb, result):
    yield from keys(f"result of {verb}: ", result.to_dict())
    yield from members(f"returned by {verb}: result", type(result), result)
    for name in dir(type(result)):
        if not name.startswith("_") and isinstance(table := getattr(result, name), pd.DataFrame):
            yield from (f"columns of {verb}: {name}.{column}" for column in table)


def compared():
    """The same run twice, since the keys that differ give columns of their own."""
    yield from returned("compare", seqstan.compare([KEPT / "survival"] * 2))


def results():
    design = seqstan.design(COUNTS, **QUIET)
    yield from returned("design", design)
    # Counts that all have fits of their own need no audit.
    audited = seqstan.design(specs.SMOOTH, {"simulation.method": "surrogate"}, **QUIET)
    yield from keys("result of design: ", {"audit": audited.audit})
    yield from (f"columns of design: draws.table.{column}" for column in design.draws.table)
    yield from (f"returned by design: result.versions[{key!r}]" for key in design.versions)
    yield from returned("evaluate", seqstan.evaluate(COUNTS, TIED, n=4, **QUIET))
    survival = seqstan.load(KEPT / "survival")
    fixed = {"success": {"thresholds": 0.95}, "failure": None, "search": None}
    yield from returned("evaluate", seqstan.evaluate(survival.spec, fixed, n=10, **QUIET))
    sweep = seqstan.sweep(COUNTS, {"search.power": [0.8]}, {"simulation.method": "mcmc"}, **QUIET)
    yield from returned("sweep", sweep)
    combination = sweep.combinations[0]
    yield from members("returned by sweep: result.combinations[0]", type(combination), combination)
    yield from compared()
    data = pd.DataFrame({"outcome": [1, 1, 0, 1]})
    yield from returned("analyze", seqstan.analyze(design, data, **QUIET))
    data = KEPT / "sources" / "interim.csv"
    yield from returned("analyze", seqstan.analyze(survival, data, **QUIET))
    with tempfile.TemporaryDirectory() as folder:
        for size in (4, 12):
            data = pd.DataFrame({"subjid": range(size), "outcome": np.arange(size) > 8 // size - 1})
            found = seqstan.analyze(design, data, trial=folder, **QUIET)
            yield from keys("result of analyze: ", found.to_dict())
    yield from returned("check", seqstan.check(COUNTS, replicates=50, **QUIET))


def surface():
    parts = python_names(), command_line(), spec_keys("spec: ", seqstan.Spec), built_in_models()
    return set().union(*parts, results())


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


def test_the_public_surface_only_grows():
    assert sorted(recorded() - surface()) == []


if __name__ == "__main__":
    before = recorded()
    added = surface() - before
    RECORD.write_text("".join(f"{line}\n" for line in sorted(before | added)), encoding="utf-8")
    print(*sorted(added), f"{len(added)} promises added.", sep="\n")
