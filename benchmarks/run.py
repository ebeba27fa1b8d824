"""Runs the benchmarks that are named on the command line, or all of them.

python -m benchmarks.run [NAME ...] [OPTION ...]

Options go to each benchmark that is named. `python -m benchmarks.run examples --help` lists those that examples,
sizes, command, solvers and plot share.
"""

import importlib
import os
import sys
from itertools import takewhile

BENCHMARKS = (
    "examples",
    "sizes",
    "growth",
    "command",
    "solvers",
    "slicing",
    "plot",
    "control",
    "service",
    "sessions",
    "reading",
    "fitting",
    "ensembles",
    "studies",
    "drift",
)

if __name__ == "__main__":
    names = list(takewhile(lambda word: not word.startswith("-") and ":" not in word, sys.argv[1:]))
    options = sys.argv[1 + len(names) :]
    sys.argv[1:] = []
    # One solve then warms a model up. Those that measure the first answer set this back.
    os.environ["KRAUSEN_COMPILE"] = "always"
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"No benchmark is called {', '.join(sorted(unknown))}. Choose from {', '.join(BENCHMARKS)}.")
    if options and not names:
        sys.exit(f"{__doc__}\nThe benchmarks are {', '.join(BENCHMARKS)}.")
    for name in names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        main = importlib.import_module(f"benchmarks.{name}").main
        if options:
            main(options)
        else:
            main()
