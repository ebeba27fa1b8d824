"""The whole `krausen solve yeast-fed-batch --json`, from start to exit, against a plain CasADi + IPOPT script."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.figures import machine, options_of, store, table, targets
from benchmarks.peers.survey import SAME_OBJECTIVE
from benchmarks.worker import ONE_THREAD, cpu_seconds

OURS = (sys.executable, "-m", "krausen", "solve", "yeast-fed-batch", "--json")
SCRIPT = (sys.executable, "-P", str(Path(__file__).with_name("plain_casadi.py")))
_RUNS_A_ROUND = 3


def main(arguments: Sequence[str] = ()) -> None:
    options = options_of(arguments)
    with TemporaryDirectory() as empty:
        environment = {**os.environ, **ONE_THREAD, "KRAUSEN_CACHE_DIR": empty, "KRAUSEN_COMPILE": "auto"}
        # Python's own cache is warm after an install.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        first = _run(OURS, environment)
        _ = _run(SCRIPT, environment)
        turns = [[_run(each, environment) for each in (OURS, SCRIPT)] for _ in range(_RUNS_A_ROUND * options.rounds)]
    ours, script = (
        {key: statistics.median(run[key] for run in runs) for key in first} for runs in zip(*turns, strict=True)
    )
    rows = {"krausen, empty cache": first, "krausen, warm": ours, "plain script": script}
    store(options.out, "command", rows)

    print(f"{machine()}. Medians of interleaved runs. The command has its default starts and the replay.\n")
    table(
        ("Command", "Elapsed s", "Processor s", "Objective"),
        ((name, row["wall_s"], row["cpu_s"], f"{row['objective']:.8g}") for name, row in rows.items()),
    )
    counts = math.isclose(ours["objective"], script["objective"], rel_tol=SAME_OBJECTIVE)
    targets(
        [
            ("Elapsed time over the script's", ours["wall_s"] / script["wall_s"] if counts else None, "at most", 2.5),
            ("Seconds of the first run", first["wall_s"], "at most", 30),
        ]
    )


def _run(command: Sequence[str], environment: dict[str, str]) -> dict[str, float]:
    cpu = cpu_seconds()
    wall = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    times = {"wall_s": time.perf_counter() - wall, "cpu_s": cpu_seconds() - cpu}
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stderr}")
    return times | {"objective": json.loads(done.stdout)["objective"]}
