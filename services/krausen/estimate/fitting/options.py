"""The options of a fit: their record. `specify` applies them, and `krausen.fit` explains them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, TypedDict, TypeVar, get_args

from krausen.base.options import Form, Option
from krausen.data.formats.frame import Table
from krausen.data.options import Reading
from krausen.data.run import Run
from krausen.estimate.fitting.spec import DEFAULT_STARTS, Loss

T = TypeVar("T")

# A path or a frame, a list of those of one run, a run, or a mapping from names to values with `time` among them.
Source = Table | Sequence[Table] | Run | Mapping[str, Any]
Data = Source | Sequence[Source]
GROUPINGS = ("auto", "one", "separate")


class FitOptions(TypedDict, total=False):
    """The keyword options of `krausen.fit`."""

    estimate: Annotated[
        str | Sequence[str] | None,
        Option(
            Form.NAMES,
            "Parameters to estimate. Default: those with bounds.",
            metavar="A,B",
            details="A state stands for its initial value. Quote n and y.",
        ),
    ]
    columns: Annotated[
        Mapping[str, str | Sequence[str]] | None,
        Option(
            Form.PAIR_LISTS,
            "The column of a name or an expression.",
            metavar="NAME=HEADER",
            flag="--column",
            example="x=Biomass",
        ),
    ]
    sigma: Annotated[
        Mapping[str, float | str] | None,
        Option(
            Form.PAIRS,
            "The standard deviation of a measurement: 0.5, 5%, 5%+0.1, or the header of a column.",
            metavar="NAME=SD",
            example="x=0.5",
            details="By default it is estimated.",
        ),
    ]
    initial: Annotated[
        Mapping[str, float | str] | None,
        Option(
            Form.PAIRS,
            "An initial value: a number, first, estimate or problem.",
            metavar="STATE=VALUE",
            example="x=first",
        ),
    ]
    controls: Annotated[
        Mapping[str, object] | None,
        Option(
            Form.PAIRS,
            "A control without a column: 0,0.5@2.",
            metavar="NAME=VALUE",
            flag="--control",
            example="F=0",
            details="That one is 0.5 from time 2 on. Quote an entry that has a comma.",
        ),
    ]
    events: Annotated[
        Mapping[str, object] | None,
        Option(
            Form.PAIRS,
            "When a bolus or a sample happened.",
            metavar="NAME=T1,T2",
            flag="--event",
            example="bolus=2,6",
            details="Quote an entry that has a comma.",
        ),
    ]
    parameters: Annotated[Mapping[str, float | str] | None, Option(Form.SPECIAL, "Values that are fixed.")]
    validate: Annotated[Data, Option(Form.TEXTS, "A run to predict, and not to fit.", metavar="DATA", default=())]
    runs: Annotated[str, Option(Form.TEXT, "How the files make up runs.", choices=GROUPINGS, default="auto")]
    runs_by: Annotated[
        str | None, Option(Form.TEXT, "Split a table into a run for each value in this column.", metavar="HEADER")
    ]
    run_table: Annotated[
        Table | None,
        Option(Form.TEXT, "A table with a row for each run: its initial values, parameters and start.", metavar="FILE"),
    ]
    per_run: Annotated[
        str | Sequence[str] | None,
        Option(Form.NAMES, "Parameters to estimate for each run on its own.", metavar="A,B", details="Quote n and y."),
    ]
    exclude: Annotated[
        str | Sequence[str] | None,
        Option(
            Form.TEXTS,
            "Leave out a stretch of a measurement.",
            metavar="RUN:NAME@FROM..TO",
            details="Each is written RUN:NAME@FROM..TO. The run and either end may be left out.",
        ),
    ]
    every: Annotated[
        Mapping[str, float | str] | None,
        Option(Form.PAIRS, "Thin a signal to one sample in each interval.", metavar="NAME=TIME", example="CO2=30min"),
    ]
    correlated_errors: Annotated[
        bool, Option(Form.SWITCH, "Allow for correlated errors in signals far denser than the others.", default=True)
    ]
    loss: Annotated[
        str, Option(Form.TEXT, "Huber and Cauchy losses resist outliers.", choices=get_args(Loss), default="squares")
    ]
    starts: Annotated[
        int | None,
        Option(
            Form.WHOLE_NUMBER,
            "How many first guesses to try.",
            most=10_000,
            details=f"The default is {DEFAULT_STARTS}.",
        ),
    ]
    seed: Annotated[
        int, Option(Form.WHOLE_NUMBER, "The seed of all that is drawn at random.", default=0, least=0, most=2**63 - 1)
    ]
    max_iterations: Annotated[
        int | None, Option(Form.WHOLE_NUMBER, "Give up a start after this many iterations.", most=2**31 - 1)
    ]
    scenarios: Annotated[
        int,
        Option(Form.WHOLE_NUMBER, "Add this many draws from the uncertainty to the fitted file.", default=0, least=0),
    ]
    profile: Annotated[bool, Option(Form.FLAG, "Find each parameter's profile-likelihood interval.", default=False)]
    reading: Annotated[Reading | None, Option(Form.SPECIAL, "How to read the files.")]


def for_all_runs(overrides: Mapping[str, T]) -> dict[str, T]:
    """Those values of `--set` that go into the problem. The others are written RUN:NAME."""
    return {key: value for key, value in overrides.items() if ":" not in key}


def fixed_values(overrides: Mapping[str, T], estimate: Collection[str] | None) -> dict[str, T]:
    """Those values of `--set` that the fit keeps. The others are first guesses."""
    return {key: value for key, value in overrides.items() if key not in (estimate or ())}
