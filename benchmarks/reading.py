"""Reading a logger's export of 50,000 and of 500,000 rows. Ten times the rows should take ten times as much."""

import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

SIZES = (50_000, 500_000)
NAMES = ("T (°C)", "pH", "pO2 (%)", "Stirrer (rpm)", "Feed (L/h)", "CO2 (%)")
# A workbook takes long to write.
FORMS = {"plain": SIZES, "dated": SIZES, "xlsx": (10_000, 100_000)}


def readings(rows: int) -> Iterator[tuple[int, list[float]]]:
    return ((row, [round(30 + 9 * math.sin(row / (500 + k)), 4) for k in range(len(NAMES))]) for row in range(rows))


def write(path: Path, form: str, rows: int) -> None:
    if form == "xlsx":
        from openpyxl import Workbook

        workbook = Workbook(write_only=True)
        sheet = workbook.create_sheet()
        sheet.append(["Time (s)", *NAMES])
        for second, values in readings(rows):
            sheet.append([second, *values])
        workbook.save(path)
        return
    with path.open("w", encoding="utf-8" if form == "plain" else "cp1252") as file:
        file.write(",".join(["Time (s)", *NAMES]) if form == "plain" else "Export\n" + ";".join(["Date", *NAMES]))
        for second, values in readings(rows):
            if form == "plain":
                file.write(f"\n{second},{','.join(map(str, values))}")
            else:
                cells = ["n.a." if (second + k) % 997 == 0 else str(v).replace(".", ",") for k, v in enumerate(values)]
                file.write(f"\n{datetime(2024, 6, 13) + timedelta(seconds=second):%d.%m.%Y %H:%M:%S};{';'.join(cells)}")


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(path: str) -> dict[str, float]:
    """Runs in a process of its own. The memory is what reading adds to the peak."""
    from krausen import read_run

    before = peak_mb()
    began = time.process_time()
    run = read_run(path)
    return {"seconds": time.process_time() - began, "mb": peak_mb() - before, "rows": len(run.time)}


def child(*arguments: object) -> bytes:
    """A child starts with its parent's peak memory, so the parent does none of the work."""
    command = [sys.executable, "-m", __spec__.name, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def main() -> None:
    print("Six columns. `dated` has dates, semicolons, decimal commas and missing cells.")
    print("| form | rows | file MB | CPU seconds | added peak MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for form, sizes in FORMS.items():
            found = []
            for rows in sizes:
                path = Path(folder, f"run.{form}")
                child(path, form, rows)
                found.append(row := json.loads(child(path)))
                if row["rows"] != rows:
                    sys.exit(f"{row['rows']} of {rows} rows were read.")
                print(f"| {form} | {rows} | {path.stat().st_size / 1e6:.1f} | {row['seconds']:.2f} | {row['mb']:.0f} |")
            seconds, memory = (found[1][key] / max(found[0][key], 1e-9) for key in ("seconds", "mb"))
            print(f"| {form} | ratio | | {seconds:.1f} | {memory:.1f} |", flush=True)
        print("\n| columns of 100 rows, with commas | CPU seconds |\n|---|---|")
        for columns in (200, 2000):
            rows = (",".join(f"{row + k / 1000:.3f}" for k in range(columns + 1)) for row in range(100))
            path = Path(folder, "wide.csv")
            path.write_text("\n".join([",".join(["time", *(f"c{k}" for k in range(columns))]), *rows]))
            print(f"| {columns} | {json.loads(child(path))['seconds']:.2f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[2:]:
        write(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
    elif sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
