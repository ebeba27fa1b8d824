"""Runs the semantic cases of the SBML Test Suite: python scripts/sbml_suite.py FOLDER [CASE...]

FOLDER holds a folder for each case, as cases/semantic of github.com/sbmlteam/sbml-test-suite does. A case is *passed*,
*refused* by the importer, *failed* with an error in its run, or *wrong*: it ran, and a value is outside the tolerance.
The exit status is 1 if any failed or is wrong.
"""

import argparse
import csv
import os
import sys
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np

import krausen
from krausen.problem.sbml.document import read_sbml

# As a share of the duration: how near a reported time must be to an expected one.
SAME_TIME = 2e-7


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="Numbers of cases. Default: all.")
    parser.add_argument("--level", choices=["2", "3"], help="Take each case's newest file of this level.")
    arguments = parser.parse_args()
    folders = [arguments.folder / each.zfill(5) for each in arguments.cases] or sorted(arguments.folder.iterdir())
    verdicts: Counter[str] = Counter()
    for folder in folders:
        if models := sorted(folder.glob(f"{folder.name}-sbml-l{arguments.level or '[23]'}v?.xml")):
            verdict, remark = judge(models[-1])
            verdicts[verdict] += 1
            if verdict != "passed":
                print(folder.name, verdict, remark, flush=True)
    if not verdicts:
        parser.error("there are no cases in that folder")
    counts = ", ".join(f"{verdicts[each]} {each}" for each in ("passed", "refused", "failed", "wrong"))
    print(f"{verdicts.total()} cases: {counts}, in {sum(os.times()[:4]):.0f} s of processor time")
    return int(bool(verdicts["failed"] or verdicts["wrong"]))


def judge(model: Path) -> tuple[str, str]:
    """A case's verdict, and what there is to say about it."""
    case = model.parent
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    duration = float(settings["start"] or 0) + float(settings["duration"] or 1)
    try:
        problem = krausen.load(model, duration=duration)
    except krausen.InputError as error:
        return "refused", error.reason
    steps = int(settings["steps"])
    times = np.linspace(float(settings["start"]), duration, steps + 1)
    try:
        run = krausen.simulate(problem, steps=round(duration / (times[1] - times[0])))
    except krausen.KrausenError as error:
        return "failed", str(error)
    # Events add points of their own.
    rows = np.abs(run.time - times[:, None]).argmin(axis=1)
    if np.abs(run.time[rows] - times).max() > SAME_TIME * duration:
        return "wrong", "the run lacks some of the times"
    found = {name: np.full(len(run.time), value) for name, value in run.parameters.items()}
    found |= {**run.states, **run.algebraics, **run.outputs}
    with (case / f"{case.name}-results.csv").open(newline="") as file:
        header, *table = filter(None, csv.reader(file))
    document, _ = read_sbml(str(model), model.read_text(encoding="utf-8"))
    for column, name in enumerate(map(str.strip, header[1:]), 1):
        expected = np.array([float(row[column]) for row in table])
        values = reported(document.getModel(), name, found, settings)[rows]
        limits = {"atol": float(settings["absolute"]), "rtol": float(settings["relative"])}
        if not (close := np.isclose(values, expected, **limits, equal_nan=True)).all():
            at = int(close.argmin())
            return "wrong", f"{name} is {values[at]:.9g} at t = {times[at]:g}, and should be {expected[at]:.9g}"
    return "passed", ""


def reported(model: libsbml.Model, name: str, found: dict[str, np.ndarray], settings: dict[str, str]) -> np.ndarray:
    """A variable as the case wants it, which for a species may be an amount or a concentration."""
    values = found[f"{name}_" if name in ("t", "if", "not") else name]
    species = model.getSpecies(name)
    if species is None:
        return values
    size = found[species.getCompartment()]
    is_wanted_as = {kind: name in map(str.strip, settings[kind].split(",")) for kind in ("amount", "concentration")}
    if species.getHasOnlySubstanceUnits():
        return values / size if is_wanted_as["concentration"] else values
    return values * size if is_wanted_as["amount"] else values


if __name__ == "__main__":
    sys.exit(main())
