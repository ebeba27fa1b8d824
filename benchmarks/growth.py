"""The first answer and warm ones, as models grow in states, scenarios and limits, against a plain IPOPT script.

python -m benchmarks.run growth [KIND:SIZE ...]

Each contender is a process of its own, with an empty cache. *Cold* is all its processor time up to the first answer.
*Warm* is Krausen's whole call with one start and no replay, and IPOPT's solver call alone. IPOPT keeps the better of
its mapped and its expanded form.
"""

import json
import os
import re
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from tempfile import TemporaryDirectory

from benchmarks.large_models import MODELS

SIZES = {
    "cascade": (4, 12, 30, 60, 120),
    "pathways": (12, 30, 60, 200),
    "scenarios": (4, 16, 64, 256, 1024),
    "limits": (20, 200),
}
# IPOPT is given up after this many seconds, and is not tried on larger models of that kind.
PATIENCE = 60
# A solve that takes longer than this is not repeated.
LONG = 5.0


def ours(kind: str, size: int) -> dict:
    import krausen

    document = MODELS[kind](size).document()

    def solve(text: str) -> tuple[float, krausen.Result]:
        problem = krausen.loads(text)
        began = time.process_time()
        result = krausen.solve(problem, starts=1, replay=False)
        return time.process_time() - began, result

    first, result = solve(json.dumps(document))
    figures = {"cold": time.process_time(), "objective": result.objective, "iterations": result.iterations}
    figures["megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures["warm"] = min(solve(json.dumps(document))[0] for _ in range(4)) if first < LONG else first
    # Each kind of model has a number with these digits in an expression.
    edited = re.sub(r"25(?=0? [*-])", "26", json.dumps(document))
    return figures | {"edited": solve(edited)[0] if first < LONG else None}


def _run(module: str, *arguments: object) -> dict | None:
    from benchmarks.worker import ONE_THREAD

    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    with TemporaryDirectory() as empty, suppress(subprocess.TimeoutExpired):
        environment = os.environ | ONE_THREAD | {"KRAUSEN_CACHE_DIR": empty, "KRAUSEN_COMPILE": "auto"}
        limit = PATIENCE if module == "plain_ipopt" else None
        return json.loads(
            subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=limit).stdout
        )
    return None


def main(arguments: Sequence[str] = ()) -> None:
    from benchmarks.figures import machine, table

    chosen = [each.split(":") for each in arguments if ":" in each]
    cases = [(kind, int(size)) for kind, size in chosen] or [(kind, x) for kind in SIZES for x in SIZES[kind]]
    forms = {kind: ["mapped", "expanded"] for kind in SIZES}
    rows = []
    for kind, size in cases:
        own = _run("growth", kind, size)
        runs = {form: _run("plain_ipopt", kind, size, form) for form in forms[kind]}
        # One that took a fifth of its time here would run out of it on the next size.
        forms[kind] = [form for form, run in runs.items() if run and run["cold"] < PATIENCE / 5]
        solved = [run for run in runs.values() if run and run["objective"] is not None]
        cold, warm = (min((run[key] for run in solved), default=None) for key in ("cold", "warm"))
        gap = min((f"{abs(run['objective'] / own['objective'] - 1):.0e}" for run in solved), key=float, default=None)
        figures = own["cold"], cold, own["warm"], warm, own["edited"], 1e3 * own["warm"] / own["iterations"]
        rows.append((f"{kind} {size}", *figures, own["megabytes"], gap))
    print(machine(), end="\n\n")
    header = "Cold s", "IPOPT", "Warm s", "IPOPT", "Edited s", "ms an iteration", "Peak MB", "Objectives differ by"
    table(("Model", *header), rows)


if __name__ == "__main__":
    print(json.dumps(ours(sys.argv[1], int(sys.argv[2]))))
