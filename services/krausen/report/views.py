"""The methods of a `Presentable`, and `load_result`, for every kind of result.

A new kind inherits `Presentable`, gets its problem through `with_provenance`, and adds its `View` to `VIEWS`.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krausen.base.errors import InputError, KrausenError
from krausen.base.messages import listed
from krausen.base.presentable import Presentable, provenance_of, with_provenance
from krausen.base.serialization import json_text
from krausen.base.text import decode_text, read_bytes
from krausen.problem.model import Problem
from krausen.report.atomic import write_files
from krausen.report.data_view import RUN_VIEW
from krausen.report.fit.view import FIT_VIEW
from krausen.report.formats import html
from krausen.report.formats.figures import figure_of
from krausen.report.result.view import RESULT_VIEW, SIMULATION_VIEW
from krausen.report.study.view import STUDY_VIEWS
from krausen.report.view import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

VIEWS: tuple[View[Any], ...] = (*STUDY_VIEWS, FIT_VIEW, SIMULATION_VIEW, RESULT_VIEW, RUN_VIEW)
# A notebook shows this many rows of a table.
_MOST_ROWS = 40


def to_frame(record: Presentable) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise KrausenError("to_frame needs pandas. Install it with `pip install pandas`.") from None
    columns, index, name = _view_of(record).frame(record)
    return pandas.DataFrame(dict(columns), index=None if index is None else pandas.Index(index, name=name))


def plot(record: Presentable) -> "Figure":
    return figure_of(_view_of(record).panels(provenance_of(record).problem, record))


def save(record: Presentable, folder: str | os.PathLike[str]) -> list[Path]:
    """Without its problem, a result is saved as it was loaded, or else as its JSON alone."""
    view = _view_of(record)
    problem, files = provenance_of(record)
    path = Path(folder).expanduser()
    if problem is not None or not view.needs_problem:
        return view.write(problem, record, path)
    contents: dict[str, str | bytes | None] = dict.fromkeys(view.files)
    contents |= files or {view.files[0]: (json_text(view.to_dict(record)) + "\n").encode()}
    return write_files(path, contents)


def notebook_html(record: Presentable) -> str:
    """Plain tables, which take the notebook's own style."""
    title, facts, header, rows, warnings = _view_of(record).display(provenance_of(record).problem, record)
    lines = [*facts, *(("Warning", sentence) for sentence in warnings)]
    more = len(rows) - _MOST_ROWS
    parts = [
        html.element("h4", title),
        html.labelled_rows(lines),
        html.table(header, rows[:_MOST_ROWS]),
        html.element("p", f"There are {more:,} more rows.") if more > 0 else "",
    ]
    # The classes keep MathJax away from a $ in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def load_result(path: str | os.PathLike[str], problem: Problem | None = None) -> Any:
    """The result, simulation, fit, study or run that `save` or `--out` wrote, from the folder or from its JSON file.

    The files do not hold the problem. Give it to have units in the plots, and a fresh report from `save`.
    """
    file = _json_file(Path(path).expanduser())
    origin = str(file)
    content = read_bytes(file)
    try:
        data = json.loads(decode_text(content, origin)[0])
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        reason = f"this is not valid JSON ({getattr(error, 'msg', error)}). Give the folder that --out or save wrote."
        raise InputError(reason, origin=origin, line=getattr(error, "lineno", None)) from None
    view = next((view for view in VIEWS if isinstance(data, Mapping) and view.recognises(data)), None)
    if view is None:
        raise InputError("this JSON is not a result. Give the folder that --out or save wrote.", origin=origin)
    version = data.get("format_version", 1)
    if not isinstance(version, int) or version > view.format_version:
        reason = f"this has format version {version!r}, and this Krausen reads up to {view.format_version}. Upgrade it."
        raise InputError(reason, origin=origin)
    try:
        record = view.from_dict(data)
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else getattr(error, "reason", error)
        raise InputError(f"this result is damaged: {cause}. Save it again.", origin=origin) from None
    # Beside a file that has been renamed, the others may be of any result.
    beside = [file.with_name(name) for name in view.files[1:] if file.name == view.files[0]]
    files = {view.files[0]: content} | {each.name: read_bytes(each) for each in beside if each.is_file()}
    return with_provenance(record, problem, files)


def _json_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    names = list(dict.fromkeys(view.files[0] for view in VIEWS))
    found = [name for name in names if (path / name).is_file()]
    if not found:
        raise InputError(
            f"this folder has none of {listed(names)}. Give one that --out or save wrote.", origin=str(path)
        )
    if len(found) > 1:
        raise InputError(f"this folder has {listed(found)}. Give the path of one of them.", origin=str(path))
    return path / found[0]


def _view_of(record: Presentable) -> View[Any]:
    return next(view for view in VIEWS if isinstance(record, view.record))
