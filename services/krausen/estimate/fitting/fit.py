"""`krausen.fit`: a whole fit in this process. It specifies the fit, runs each start, and combines their results."""

from collections.abc import Mapping, Sequence

from krausen.base.options import options_among
from krausen.base.presentable import with_provenance
from krausen.data.formats.frame import Table
from krausen.data.options import Reading
from krausen.estimate.fitting.combine import combine
from krausen.estimate.fitting.inputs.columns import Headers
from krausen.estimate.fitting.options import Data, FitOptions
from krausen.estimate.fitting.result import Fit
from krausen.estimate.fitting.spec import FitSpec
from krausen.estimate.fitting.specify import specify
from krausen.estimate.fitting.starts import Progress, prepare_fit, run_start
from krausen.problem.model import Problem


def fit(
    problem: Problem,
    data: Data,
    *,
    estimate: str | Sequence[str] | None = None,
    columns: Headers | None = None,
    sigma: Mapping[str, float | str] | None = None,
    initial: Mapping[str, float | str] | None = None,
    controls: Mapping[str, object] | None = None,
    events: Mapping[str, object] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    validate: Data = (),
    runs: str = "auto",
    runs_by: str | None = None,
    run_table: Table | None = None,
    per_run: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    every: Mapping[str, float | str] | None = None,
    correlated_errors: bool = True,
    loss: str = "squares",
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int | None = None,
    scenarios: int = 0,
    profile: bool = False,
    reading: Reading | None = None,
    progress: Progress = None,
) -> Fit:
    """Find the parameters under which the model follows measured runs best.

    `data` and `validate` are each a path, a DataFrame, a mapping from names to values with `time` among them, or a
    list of those. A list within that list holds the tables of one run.

    `estimate` names parameters, and states whose initial values are unknown. `columns` maps a name or an expression
    to a header. A `sigma` is 0.5, "5%", "5%+0.1" or a header.
    An `initial` is a number, "first", "estimate" or "problem".
    `controls` that no column records are a number, a Series or a mapping from times to values, `events` are lists of
    times, and `parameters` are fixed at their values.
    All of these but `sigma` take the key "RUN:NAME" for one run.

    For a campaign, `runs_by` names the column that splits a table into runs, `run_table` has a row for each run, and
    `per_run` names parameters of which each has its own. `exclude` takes "RUN:NAME@FROM..TO", and `every` thins a
    signal, as in {"CO2": "30min"}. Without `correlated_errors`, the samples of dense signals count as independent.
    """
    spec = specify(problem, data, **options_among(FitOptions, locals()))
    return fit_here(problem, spec, progress)


def fit_here(problem: Problem, spec: FitSpec, progress: Progress = None) -> Fit:
    """Run the starts of a specified fit one after another. A coordinator runs the same three steps as a job."""
    predictions = prepare_fit(problem, spec)
    outcomes = [run_start(predictions, spec, index, progress) for index in range(spec.starts)]
    return with_provenance(combine(problem, spec, outcomes, predictions), problem)
