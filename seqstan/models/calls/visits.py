"""Calls into a model of visits, with the checks that keep an unseen visit from an interim."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqstan.models.calls import CheckedOutcomes, calling, columns_from, return_values
from seqstan.models.calls.mistakes import MistakeError
from seqstan.trial.course import Batch
from seqstan.trial.patients import Patients
from seqstan.trial.visits import OWN_COLUMNS


class CheckedVisits(CheckedOutcomes):
    def simulate(self, parameters: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
        model = self._model
        with calling(model, "simulate", parameters):
            columns = columns_from(model, "simulate", parameters, patients, rng)
            given = (*patients, *model.baseline)
            outcomes = {name: values for name, values in columns.items() if name not in given}
            self._check_by_visit(outcomes, patients)
            for name in model.baseline:
                if np.shape(columns.get(name, 0)) != patients.shape:
                    raise MistakeError(f"must return one value per patient for baseline's {name}.")
        return patients.with_arrays(columns | _as_floats(outcomes))

    def complete(self, parameters: Batch, patients: Patients, rng: np.random.Generator) -> Patients:
        with calling(self._model, "complete", parameters):
            columns = columns_from(self._model, "complete", parameters, patients, rng)
            if absent := [name for name in patients.arrays if name not in columns]:
                raise MistakeError(f"did not return {absent[0]}. Give every outcome of simulate.")
            outcomes = {name: columns[name] for name in patients.arrays}
            self._check_by_visit(outcomes, patients)
        return patients.with_arrays(_as_floats(outcomes))

    def _check_by_visit(self, outcomes: Mapping[str, Any], patients: Patients) -> None:
        shape = (*patients.shape, len(self._model.options.visits))
        own = return_values.own_axes(self._model)
        if not outcomes:
            raise MistakeError(f"returned no outcome. Give one of shape {shape[own]}.")
        for name, values in outcomes.items():
            if name in OWN_COLUMNS:
                raise MistakeError(f"returned {name}, which is a name that is taken. Use another.")
            if np.shape(values) != shape:
                raise MistakeError(
                    f"returned {name} with shape {np.shape(values)[own]}, not {shape[own]}. Give "
                    "an outcome one value for each visit, so that an interim sees it only when it "
                    f'is due. If it is known at enrolment, add: baseline = ("{name}",)'
                )


def _as_floats(outcomes: Mapping[str, Any]) -> Batch:
    """At the last analysis too, as an interim's NaN makes them so."""
    return {name: np.asarray(values, dtype=float) for name, values in outcomes.items()}
