"""The options of each study: their records. `specify` applies them, and `functions` explains them."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypedDict

from krausen.base.options import Form, Option, options_of
from krausen.optimize.options import SolveOptions

MOST_CASES = 20_000
MOST_DRAWS = 1_000_000_000
DEFAULT_DRAWS = 4096
DEFAULT_POINTS = 11
DEFAULT_PIECES = 6

# A fit, or the folder or the file that holds one.
FitSource = Any
_OF_SOLVE = options_of(SolveOptions)
_Steps = Annotated[int | None, _OF_SOLVE["steps"]]
_Starts = Annotated[int | None, _OF_SOLVE["starts"]]
_Seed = Annotated[int, _OF_SOLVE["seed"]]
_Parameters = Annotated[Mapping[str, float] | None, _OF_SOLVE["parameters"]]
_Fit = Annotated[FitSource, Option(Form.TEXT, "Draw the parameters of this fit from its likelihood.", metavar="DIR")]


class SweepOptions(TypedDict, total=False):
    """The keyword options of `krausen.sweep`."""

    vary: Annotated[
        Mapping[str, Any] | Sequence[str] | str | None,
        Option(
            Form.TEXTS,
            "A parameter, a state's initial value or duration, with LOW:HIGH:COUNT or a list a,b,c.",
            metavar="NAME=VALUES",
            details="Quote an entry that has a comma.",
        ),
    ]
    steps: _Steps
    starts: _Starts
    seed: _Seed
    parameters: _Parameters


class TradeoffOptions(TypedDict, total=False):
    """The keyword options of `krausen.tradeoff`."""

    minimize: Annotated[str | None, Option(Form.TEXT, "The second goal, at the end of the run.", metavar="EXPR")]
    maximize: Annotated[str | None, Option(Form.TEXT, "The second goal, if more of it is better.", metavar="EXPR")]
    points: Annotated[
        int, Option(Form.WHOLE_NUMBER, "The points of the front.", default=DEFAULT_POINTS, least=2, most=500)
    ]
    steps: _Steps
    starts: _Starts
    seed: _Seed
    parameters: _Parameters


class RiskOptions(TypedDict, total=False):
    """The keyword options of `krausen.risk`."""

    controls: Annotated[
        Any, Option(Form.TEXT, "The plan to judge: a schedule or a result. Default: the optimum.", metavar="FILE")
    ]
    fit: _Fit
    draws: Annotated[
        int, Option(Form.WHOLE_NUMBER, "How many sets of parameters.", default=DEFAULT_DRAWS, least=2, most=MOST_DRAWS)
    ]
    sobol: Annotated[bool, Option(Form.FLAG, "Rank the causes of the objective's variance.", default=False)]
    steps: _Steps
    starts: _Starts
    seed: _Seed
    parameters: _Parameters


class ConfidenceOptions(TypedDict, total=False):
    """The keyword options of `krausen.solve` that ask for a safe plan."""

    confidence: Annotated[
        float | None, Option(Form.NUMBER, "Keep all hard limits with this probability, such as 0.95.", metavar="P")
    ]
    fit: _Fit


class DesignOptions(TypedDict, total=False):
    """The keyword options of `krausen.design`."""

    estimate: Annotated[
        str | Sequence[str] | None,
        Option(
            Form.NAMES,
            "The parameters to determine. Default: those of --fit, or those with bounds.",
            metavar="A,B",
            details="Quote n and y.",
        ),
    ]
    measure: Annotated[
        str | Sequence[str] | None,
        Option(Form.NAMES, "What each sample measures. Default: all that have a sigma.", metavar="A,B"),
    ]
    sigma: Annotated[
        Mapping[str, float | str] | None,
        Option(
            Form.PAIRS,
            "The standard deviation of a measurement: 0.5, 5% or 5%+0.1. Default: that of --fit.",
            metavar="NAME=SD",
            example="x=0.5",
        ),
    ]
    samples: Annotated[int, Option(Form.WHOLE_NUMBER, "How many samples to take.", default=10, most=500)]
    pieces: Annotated[
        int,
        Option(Form.WHOLE_NUMBER, "The most levels of a control, in each phase.", default=DEFAULT_PIECES, most=32),
    ]
    fit: Annotated[
        FitSource | Sequence[FitSource | os.PathLike[str]],
        Option(Form.TEXTS, "An earlier fit, whose knowledge the run adds to.", metavar="DIR"),
    ]
    steps: _Steps
    starts: _Starts
    seed: _Seed
    parameters: _Parameters


RECORDS: dict[str, type] = {
    "sweep": SweepOptions,
    "tradeoff": TradeoffOptions,
    "risk": RiskOptions,
    "design": DesignOptions,
}
