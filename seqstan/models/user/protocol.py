"""Whether a user's class has what a model needs, before any of it is called."""

import inspect
from difflib import get_close_matches
from typing import NoReturn

from seqstan.errors import InputError
from seqstan.models.base import Model
from seqstan.models.calls.user_code import (
    defining_file,
    describe_exception,
    is_ours,
    place_of_method,
)
from seqstan.models.visits import VisitModel
from seqstan.scales import RANGES

_METHODS = {
    name: list(inspect.signature(function).parameters)
    for name, function in (vars(Model) | {"complete": VisitModel.complete}).items()
    if inspect.isfunction(function)
}
_SET_FROM_SPEC = ("arms", "options", "priors", "covariates", "has_named_arms")


def check_protocol(model: Model) -> None:
    kind = type(model)

    def refuse(problem: str) -> NoReturn:
        file = defining_file(kind)
        raise InputError(f"{f'{file}: ' if file else ''}{kind.__name__} {problem}")

    if not (hasattr(kind, "stan_file") or "stan_file" in vars(model)):
        refuse('names no Stan program. Add a line such as: stan_file = "my_model.stan"')
    own = [name for base in kind.__mro__[:-1] if not is_ours(base) for name in vars(base)]
    strangers = [name for name in own if not name.startswith("_") and not hasattr(Model, name)]
    # A model with a course of its own need not simulate through `simulate`.
    needed = ["simulate", "stan_data"] if kind.course is Model.course else ["stan_data"]
    base: type[Model] = Model
    if isinstance(model, VisitModel):
        base, needed = VisitModel, ["simulate", "complete", "stan_data"]
        if model.grouped:
            refuse("is grouped, but visits belong to single patients. Remove that line.")
    for name in needed:
        if getattr(kind, name) is getattr(base, name):
            close = get_close_matches(name, strangers, n=1)
            remedy = f"Rename {close[0]}, or add" if close else "Add"
            refuse(f"has no {name} method. {remedy}: {_definition(name)}")
    if "vectorized" in own and not model.vectorised:
        refuse("sets vectorized, which seqstan does not read. Spell it vectorised.")
    for name in _SET_FROM_SPEC:
        if name in own:
            refuse(f"defines {name}, which seqstan sets from the spec. Use another name.")
    for name in (name for name in _METHODS if hasattr(base, name)):
        try:
            inspect.signature(getattr(model, name)).bind(*_METHODS[name][1:])
        except TypeError:
            place = place_of_method(model, name)
            raise InputError(f"{place}: write it as {_definition(name)}") from None
    if not (isinstance(model.Options, type) and issubclass(model.Options, base.Options)):
        refuse(
            f"has Options of another kind. Write: class Options(seqstan.{base.__name__}.Options)"
        )
    try:
        model.Options.model_rebuild()
    except Exception as error:
        raise InputError(describe_exception(error, f"{kind.__name__}.Options")) from error
    scale = inspect.getattr_static(model, "delta_scale")
    if not isinstance(scale, property) and scale not in tuple(RANGES):
        refuse(f"has delta_scale = {scale!r}. Use one of: {', '.join(RANGES)}.")


def _definition(name: str) -> str:
    return f"def {name}({', '.join(_METHODS[name])})"
