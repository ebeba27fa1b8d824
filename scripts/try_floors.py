"""Uses a plain install of Krausen in which every dependency is at its declared floor. `make test-floors` runs it.

It imports every module and runs each kind of command once, in a temporary folder. With `--extras` the optional
dependencies are installed too, and it only imports.
"""

import csv
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from importlib import import_module
from importlib.metadata import distribution, version
from importlib.resources import files
from pathlib import Path

import openpyxl

# Matplotlib brings it.
from packaging.requirements import Requirement
from packaging.version import Version

PACKAGES = ("krausen", "krausen_coordinator", "krausen_operator", "krausen_solver")
WINDOWS_ONLY = "krausen.base.windows"
# The import names of the optional dependencies.
OPTIONAL = ("asyncua", "cryptography", "libsbml", "serial")
PROGRAMS = Path(sys.executable).parent


def check_versions(*, extras: bool) -> None:
    """A floor that cannot be installed with the others is one that nothing has tested."""
    for requirement in map(Requirement, distribution("krausen").requires):
        if requirement.marker is None or extras:
            (floor,) = (Version(clause.version) for clause in requirement.specifier if clause.operator == ">=")
            installed = Version(version(requirement.name))
            if installed != floor:
                sys.exit(f"The oldest {requirement.name} that installs is {installed}. Raise its floor from {floor}.")


def import_every_module(*, extras: bool) -> None:
    for package in PACKAGES:
        for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
            if module.name == WINDOWS_ONLY and sys.platform != "win32":
                continue
            try:
                import_module(module.name)
            except ModuleNotFoundError as error:
                if extras or error.name not in OPTIONAL:
                    raise


def run(command: str) -> str:
    program, *arguments = command.split()
    done = subprocess.run([PROGRAMS / program, *arguments], capture_output=True, text=True, timeout=300)
    if done.returncode:
        sys.exit(f"`{command}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def print_every_help(command: str) -> None:
    _, _, listing = run(f"{command} --help").partition("\nCommands:\n")
    for line in listing.splitlines():
        if not line.startswith("   "):
            print_every_help(f"{command} {line.split()[0]}")


def write_workbook(path: str) -> None:
    lines = (files("krausen") / "examples" / "wort-propagation.csv").read_text().splitlines()
    header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    workbook = openpyxl.Workbook()
    workbook.active.append(header)
    for row in rows:
        workbook.active.append([float(cell) for cell in row])
    workbook.save(path)


def run_commands() -> None:
    for program in distribution("krausen").entry_points:
        print_every_help(program.name)

    for options in ("--out solved", "--workers 1"):
        objective = json.loads(run(f"krausen solve yeast-batch --json {options}"))["objective"]
        assert abs(objective - 36.897218) < 1e-3, objective
    assert Path("solved/report.html").is_file()
    # These two call the solvers that come with CasADi.
    run("krausen solve yeast-batch --algorithm ipopt --starts 1")
    run("krausen solve yeast-batch --algorithm shooting")

    write_workbook("wort.xlsx")
    assert "degP" in run("krausen data wort.xlsx")
    run("krausen fit wort-growth wort.xlsx --estimate mu_max,x_cap,Yxs,Ypx,ke --starts 1 --out fitted")
    run("krausen risk wort-growth --fit fitted --draws 32")
    run("krausen design wort-propagation --estimate kd --sigma x=0.5 --starts 1")

    run("krausen control yeast-batch --starts 1 --record batch.sqlite")
    run("krausen record export batch.sqlite --out exported")
    (exported,) = Path("exported").glob("*.xlsx")
    assert openpyxl.load_workbook(exported).active.max_row > 1


def use_pandas() -> None:
    import pandas as pd

    import krausen

    times = pd.date_range("2025-03-01", periods=3, freq="2h")
    run = krausen.read_run(pd.DataFrame({"x (g/L)": [1.0, 2.0, 4.0]}, index=times))
    assert run.to_frame().index.tolist() == [0, 2, 4]


def main() -> None:
    extras = "--extras" in sys.argv
    check_versions(extras=extras)
    import_every_module(extras=extras)
    if extras:
        use_pandas()
    else:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            # Code that newer libraries compiled would hide a fault of these.
            os.environ["KRAUSEN_CACHE_DIR"] = str(Path(folder, "cache"))
            run_commands()


if __name__ == "__main__":
    main()
