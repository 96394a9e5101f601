"""How long the README's first `solve` waits for the compiler, beside another checkout's.

    python -m benchmarks.first_run OTHER_CHECKOUT

The wait is the time of the command with an empty kernel cache, less its time with a full one.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = [sys.executable, "-m", "planners.cli", "solve", "dectiger", "--horizon", "10"]


def seconds_compiling(checkout: Path) -> float:
    subprocess.run([sys.executable, "-m", "compileall", "-q", "."], cwd=checkout, check=True)
    with tempfile.TemporaryDirectory() as cache:
        settings = {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            env = os.environ | settings
            subprocess.run(COMMAND, cwd=checkout, env=env, capture_output=True, check=True)
            seconds.append(time.perf_counter() - began)
    return seconds[0] - seconds[1]


def main() -> int:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    theirs = seconds_compiling(Path(sys.argv[1]).resolve())
    ours = seconds_compiling(Path(__file__).resolve().parents[1])
    print(f"{ours:.1f} s against {theirs:.1f} s: {ours / theirs:.2f} times as long")
    return int(ours > theirs / 2)


if __name__ == "__main__":
    sys.exit(main())
