"""From an exception in a model's method to a short message that points into its file."""

import traceback

from seqstan.errors import InputError
from seqstan.models.calls.user_code import (
    AnyModel,
    defining_file,
    describe_exception,
    is_default,
    is_ours,
    place_of_method,
)
from seqstan.trial.course import Batch


class MistakeError(Exception):
    """What a method did wrong, worded to follow its name. `calls.calling` adds the place."""


class MissingParameterError(InputError):
    """A method read a parameter that the scenario, or the Stan program, does not give."""


# A built-in model's exceptions are passed on as they are.
MISSING_PARAMETER = (MissingParameterError, KeyError)


def explain(model: AnyModel, method: str, error: Exception, given: Batch | None) -> InputError:
    place = place_of_method(model, method)
    if isinstance(error, MistakeError):
        return InputError(f"{place}: {error}")
    if isinstance(error, KeyError) and method == "delta" and is_default(model, "delta"):
        problem = (
            f"{place}: the true delta of a scenario is unknown. Give each scenario a key named"
        )
        if not is_default(model, "parameters"):  # a scenario's keys go no further than that
            problem = (
                f"{place_of_method(model, 'parameters')}: returned only {', '.join(given or ())}, "
                "so the true delta of a scenario is unknown. Return it too, under the name"
            )
        return MissingParameterError(f"{problem} delta, or add: def delta(self, parameters)")
    raiser = traceback.extract_tb(error.__traceback__)[-1].name
    if isinstance(error, NotImplementedError) and is_ours(getattr(type(model), raiser, None)):
        where = defining_file(type(model)) or "Your model"
        return InputError(f"{where}: {type(model).__name__} has no {raiser} method. Add one.")
    message = describe_exception(error, place)
    key = error.args[0] if isinstance(error, KeyError) and error.args else None
    if given is not None and isinstance(key, str) and key.isidentifier() and key not in given:
        remedy = f"Add {key} to every scenario."
        if method != "parameters":
            remedy = (
                "A parameter needs one name in the scenarios (or what the parameters method "
                "returns) and in the Stan program, whose draws continue a trial."
            )
        return MissingParameterError(f"{message}\nIt was given only: {', '.join(given)}. {remedy}")
    if isinstance(error, ModuleNotFoundError):
        message += "\nImport a module that lies beside the model at the top of the model's file."
    elif "read-only" in str(error):
        message += "\nChange a copy of the array: patients and parameters are shared."
    return InputError(message)
