"""The model's prediction of each sample, and its Jacobian by the unknowns, from the forward sensitivity equations.

Each run is one integration from its initial state, which is single shooting.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from krausen.base.messages import quoted
from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.sensitivity.model import (
    SensitivityModel,
    SensitivityResult,
)
from krausen.estimate.fitting.inputs.checks import measured_expression
from krausen.estimate.fitting.objective.unknowns import Unknown
from krausen.estimate.fitting.spec import FitSpec, RunSpec
from krausen.problem.expressions.terms import term
from krausen.problem.features import recipe_features
from krausen.problem.model import Input, Problem, default_value

if TYPE_CHECKING:
    from krausen.dynamics.recipes.sensitivity import RecipeModel

FitModel: TypeAlias = "SensitivityModel | RecipeModel"

# Of the integration.
TOLERANCE = 1e-8


def model_for(problem: Problem, spec: FitSpec) -> FitModel:
    """The compiled model for a fit. A parameter that some run has recorded becomes an input.

    A control that every run has recorded follows its record, and not a phase's law.
    """
    recorded = {each.name for run in spec.runs for each in run.recorded}
    tables = [Input(each.name, (0.0,), (each.value,), "step") for each in problem.parameters if each.name in recorded]
    constants = tuple(each for each in problem.parameters if each.name not in recorded)
    driven = replace(problem, parameters=constants, inputs=(*problem.inputs, *tables))
    outputs = [measured_expression(problem, m.expression) for m in spec.measurements]
    if not recipe_features(problem):
        return SensitivityModel(driven, (*spec.estimate, *spec.per_run), outputs)
    # It needs CasADi, which a compiled plain model does not.
    from krausen.dynamics.recipes.sensitivity import RecipeModel

    logged = recorded.intersection(*({each.name for each in run.recorded} for run in spec.runs))
    phases = (replace(x, laws=tuple(law for law in x.laws if law[0] not in logged)) for x in problem.phases)
    # The report shows what the laws gave.
    outputs += [term(each.name) for each in problem.controls]
    return RecipeModel(replace(driven, phases=tuple(phases)), (*spec.estimate, *spec.per_run), outputs)


class RunModel:
    """The predictions of one run. Its unknowns are the shared parameters, its own, and its initial values."""

    def __init__(self, model: FitModel, spec: FitSpec, run: RunSpec) -> None:
        self.run = run
        self._model = model
        states = [state.name for state in model.problem.states]
        names = [each.name for each in spec.measurements]
        self.names = names
        # The integration steps of the latest prediction.
        self.steps = 0
        self.times = np.concatenate([each.times for each in run.samples])
        self.measured = np.concatenate([each.values for each in run.samples])
        self.sides = np.concatenate([each.sides or np.zeros(len(each.times)) for each in run.samples])
        # For each sample, the index of its measured quantity.
        self.quantities = np.concatenate(
            [np.full(len(each.times), names.index(each.measurement)) for each in run.samples]
        )
        # NaN where the quantity's sigma holds.
        self.sigmas = np.concatenate([each.sigmas or np.full(len(each.times), np.nan) for each in run.samples])
        self._given = [states.index(each.state) for each in run.initial]
        self._free = [states.index(each.state) for each in run.initial if each.estimate]
        own = dict(run.parameters)
        self._values = np.array([own.get(each.name, each.value) for each in model.problem.parameters])
        # Those whose initial values read parameters, and so move with them.
        self._derived = [i for i, s in enumerate(model.problem.states) if s.initial_expression and i not in self._given]
        self._stops = self.stops(self.times)
        self._cells = (np.arange(len(self.times)), self.quantities)
        peaks = {each.measurement: max(map(abs, each.values)) for each in run.samples}
        per_run = [model.problem.parameters[index] for index in model.chosen[len(spec.estimate) :]]
        self.unknowns = [Unknown(x.name, run.name, own.get(x.name, x.value), x.min, x.max) for x in per_run]
        self._per_run = len(per_run)
        self.unknowns += [
            Unknown(state.name, run.name, each.value, state.min, state.max, peaks.get(state.name, 0.0), is_initial=True)
            for each, state in zip(run.initial, (model.problem.states[i] for i in self._given), strict=True)
            if each.estimate
        ]

    def stops(self, times: ArrayLike) -> Any:
        """Where an integration of this run must stop, to be observed at these times."""
        problem = self._model.problem
        series = {name: ((0.0,), (value,)) for name, value in self.run.parameters}
        known = {**series, **{each.name: (each.times, each.values) for each in self.run.recorded}}
        controls = [known.get(control.name, ((0.0,), (default_value(control),))) for control in problem.controls]
        changes = np.unique(np.concatenate([[0.0], *(moments for moments, _ in controls)]))
        held = [np.take(values, np.searchsorted(at, changes, side="right") - 1, mode="clip") for at, values in controls]
        tables = [
            replace(t, times=known[t.name][0], values=known[t.name][1]) for t in problem.inputs if t.name in known
        ]
        inputs = {table.name: table for table in tables}
        return self._model.stops(times, changes, np.transpose(held), event_times=dict(self.run.events), inputs=inputs)

    def start(self, shared: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
        """All the parameters, the initial states, and the derivatives of those by the unknown parameters."""
        values = self._values.copy()
        values[self._model.chosen] = np.concatenate([shared, own[: self._per_run]])
        start, jacobian = self._model.initial(values)
        if self._given:
            start[self._given] = [each.value for each in self.run.initial]
            start[self._free] = own[self._per_run :]
        return values, start, jacobian

    def is_quiet(self, shared: Floats, own: Floats) -> bool:
        """Whether the rates do nothing sudden in this run."""
        values, _, _ = self.start(shared, own)
        return self._model.is_quiet(0.0, float(self.times.max()), values)

    def simulate(self, stops: Any, shared: Floats, own: Floats) -> SensitivityResult:
        """The run without derivatives."""
        values, start, _ = self.start(shared, own)
        return self._model.run(stops, start, values, by_parameters=False, by_start=(), tolerance=TOLERANCE)

    def predict(self, shared: Floats, own: Floats, most_steps: int | None = None) -> tuple[Floats, Floats]:
        """The samples, and their derivatives by this run's unknowns. Raises RateError."""
        outputs, derivatives = self.outputs(self._stops, shared, own, most_steps)
        predicted = outputs[self._cells]
        jacobian = derivatives[self._cells]
        if not (np.isfinite(predicted).all() and np.isfinite(jacobian).all()):
            finite = np.isfinite(predicted) & np.isfinite(jacobian).all(axis=1)
            time = float(self.times[finite.argmin()])
            name = self.names[self.quantities[finite.argmin()]]
            reason = f"{quoted(name)} has no finite value at t = {time:.6g}. Guard its expression, as in max(s, 1e-9)."
            raise RateError(reason, time=time)
        return predicted, jacobian

    def outputs(self, stops: Any, shared: Floats, own: Floats, most_steps: int | None = None) -> tuple[Floats, Floats]:
        """Every measured quantity at the times of the stops, and its derivatives by this run's unknowns."""
        values, start, initial_jacobian = self.start(shared, own)
        response = self._model.run(
            stops, start, values, by_start=self._free + self._derived, tolerance=TOLERANCE, most_steps=most_steps
        )
        self.steps = response.steps
        jacobian = response.jacobian[:, response.state_count :]
        count = len(shared) + len(own)
        if self._derived:
            jacobian[..., : len(self._model.chosen)] += jacobian[..., count:] @ initial_jacobian[self._derived]
        return response.outputs, jacobian[..., :count]


class Predictions:
    """The predictions of some runs together.

    With `fixed` values for the parameters, only what is each run's own is unknown.
    """

    def __init__(self, model: FitModel, spec: FitSpec, runs: Sequence[RunSpec], fixed: Floats | None = None):
        self.runs = [RunModel(model, spec, run) for run in runs]
        self._fixed = fixed
        chosen = (model.problem.parameters[index] for index in model.chosen[: len(spec.estimate)] if fixed is None)
        self.unknowns = [Unknown(each.name, None, each.value, each.min, each.max) for each in chosen]
        self._shared = len(self.unknowns)
        # The unknowns that may move a pulse or a switch.
        self.timing = [index for index in model.timing if index < self._shared]
        # Where each run's samples and own unknowns are among all.
        self.rows: list[slice] = []
        self._columns: list[slice] = []
        for run in self.runs:
            first = self.rows[-1].stop if self.rows else 0
            self.rows.append(slice(first, first + len(run.times)))
            self._columns.append(slice(len(self.unknowns), len(self.unknowns) + len(run.unknowns)))
            own = (index - len(spec.estimate) for index in model.timing if index >= len(spec.estimate))
            self.timing += [len(self.unknowns) + index for index in own]
            self.unknowns += run.unknowns
        self.measured = np.concatenate([run.measured for run in self.runs])
        self.sides = np.concatenate([run.sides for run in self.runs])
        self.sigmas = np.concatenate([run.sigmas for run in self.runs])
        self.quantities = np.concatenate([run.quantities for run in self.runs])
        self._last: tuple[bytes, tuple[Floats, Floats]] | None = None
        # The most that a run took in the latest prediction.
        self.steps = 0

    def parts(self, values: Floats, index: int) -> tuple[Floats, Floats]:
        """The shared parameters, and the unknowns of one run."""
        return values[: self._shared] if self._fixed is None else self._fixed, values[self._columns[index]]

    def is_quiet(self, values: Floats) -> bool:
        """Whether the rates do nothing sudden in any run."""
        return all(run.is_quiet(*self.parts(values, index)) for index, run in enumerate(self.runs))

    def __call__(self, values: Floats, most_steps: int | None = None) -> tuple[Floats, Floats]:
        """The samples and their Jacobian. `most_steps` limits each run's integration. Raises RateError."""
        if self._last and self._last[0] == values.tobytes() and self.steps <= (most_steps or self.steps):
            return self._last[1]
        predicted = np.empty(len(self.measured))
        jacobian = np.zeros((len(self.measured), len(self.unknowns)))
        for index, (run, rows, columns) in enumerate(zip(self.runs, self.rows, self._columns, strict=True)):
            shared, own = self.parts(values, index)
            try:
                predicted[rows], part = run.predict(shared, own, most_steps)
            except RateError as error:
                reason = f"in run {quoted(run.run.name)}, {error.reason}"
                raise RateError(reason, time=error.time, origin=error.origin, line=error.line) from None
            jacobian[rows, : self._shared] = part[:, : self._shared]
            jacobian[rows, columns] = part[:, len(shared) :]
        self._last = (values.tobytes(), (predicted, jacobian))
        self.steps = max(run.steps for run in self.runs)
        return predicted, jacobian
