"""What the image has to do, checked from inside a Pod."""

import json
import math
import os
import subprocess
from pathlib import Path

# The optimum of yeast-batch.
OBJECTIVE = 36.897218
NEW_KERNELS = Path("/tmp/kernels")


def solve(*arguments: str) -> float:
    return float(json.loads(subprocess.check_output(["krausen", "solve", *arguments, "--json"]))["objective"])


def shown(claim: str, holds: bool) -> None:
    if not holds:
        raise SystemExit(f"FAILED: {claim}")
    print(f"ok: {claim}")


def optimal(*arguments: str) -> bool:
    return math.isclose(solve(*arguments), OBJECTIVE, rel_tol=1e-5)


shown("the user is not root", os.getuid() != 0 and os.getgid() != 0)
shown("the root file system is read-only", bool(os.statvfs("/").f_flag & os.ST_RDONLY))
shown("an example is solved", optimal("yeast-batch", "--out", "/tmp/out"))
shown("its report is written", Path("/tmp/out/report.html").stat().st_size > 0)
shown("matplotlib has a folder to write to", any(Path("/tmp/matplotlib").iterdir()))
shown("its kernels came with the image", not NEW_KERNELS.exists())
shown("IPOPT agrees", optimal("yeast-batch", "--algorithm", "ipopt"))

example = subprocess.check_output(["krausen", "examples", "yeast-batch"], text=True)
Path("own.yaml").write_text(example.replace("{final: p}", "{final: 2*p}"))
shown("a new model is solved", math.isclose(solve("own.yaml"), 2 * OBJECTIVE, rel_tol=1e-5))
shown("its kernels are kept in /tmp", any(NEW_KERNELS.glob("*.kernel")))

shown("a coordinator and two solvers agree", optimal("yeast-batch", "--workers", "2", "--slices", "2"))
shown("the operator starts", subprocess.run(["krausen-operator", "--help"], stdout=subprocess.DEVNULL).returncode == 0)
