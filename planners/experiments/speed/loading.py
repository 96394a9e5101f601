"""How long built-in models take to build, and model files to load."""

import functools
import gzip
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from decpomdp_envs.benchmarks.registry import BENCHMARKS
from decpomdp_envs.formats.source import ZIP_MAGIC, content
from decpomdp_envs.loading import load
from planners.experiments.speed.timing import PATIENCE, Measurement, best_seconds, peak_bytes

# The generated file has the sizes of fireFighting_2_4_3, the largest MASPlan file.
_STATES = 2025
_MOVES = (0.1, 0.1, 0.2, 0.2, 0.15, 0.25)
_OBSERVATIONS = {"0 0": 0.04, "0 1": 0.16, "1 0": 0.16, "1 1": 0.64}
_SMALLEST_JUDGED = 2**21  # bytes of text; below it, fixed costs outweigh the parsing
_ABOUT_TENFOLD = 13


def measure(
    files: Sequence[Path], *, states: int = _STATES, patience: float = PATIENCE
) -> Iterator[Measurement]:
    """Time each built-in, the largest text among `files`, and generated files of two sizes.

    Args:
        states: The number in the smaller generated file.
        patience: As for `best_seconds`.
    """
    for name, benchmark in BENCHMARKS.items():
        build = functools.partial(benchmark.rules, **benchmark.parameters)
        (seconds,) = best_seconds(build, rounds=2)
        yield Measurement(f"build / one second, {name}", seconds, 1.0, "s", at_most=1)
    contents = ((path, content(path)) for path in files)
    sizes = {path: len(data) for path, data in contents if not data.startswith(ZIP_MAGIC)}
    if sizes:
        largest = max(sizes, key=sizes.__getitem__)
        judged = sizes[largest] >= _SMALLEST_JUDGED
        yield _against_splitting(largest, largest.name, judged, patience)
    with tempfile.TemporaryDirectory() as folder:
        small, large = (generated_file(Path(folder), states * scale) for scale in (1, 10))
        yield _against_splitting(small, "generated file", judged=True, patience=patience)
        loads = functools.partial(load, large), functools.partial(load, small)
        slow, quick = best_seconds(*loads, rounds=2, patience=patience)
        yield Measurement("load time, 10x file / 1x", slow, quick, "s", at_most=_ABOUT_TENFOLD)
        more, less = (peak_bytes(job) / 1e6 for job in loads)
        yield Measurement("load memory, 10x file / 1x", more, less, "MB", at_most=_ABOUT_TENFOLD)


def generated_file(folder: Path, states: int) -> Path:
    """Write a gzipped `.dpomdp` file whose length grows in step with `states`."""
    path = folder / f"ring-{states}.dpomdp.gz"
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write(f"agents: 2\ndiscount: 1\nvalues: reward\nstates: {states}\nstart: 0\n")
        file.write("actions:\n4\n4\nobservations:\n2\n2\n")
        for action in range(16):
            file.writelines(
                f"T: {action // 4} {action % 4} : {state} : "
                f"{(state + action + 7 * move) % states} : {chance:.8f}\n"
                for state in range(states)
                for move, chance in enumerate(_MOVES)
            )
        for state in range(states):
            file.writelines(
                f"O: * : {state} : {observation} : {chance}\n"
                for observation, chance in _OBSERVATIONS.items()
            )
        file.writelines(f"R: * : * : {state} : * : {-(state % 9)}\n" for state in range(states))
    return path


def _against_splitting(path: Path, name: str, judged: bool, patience: float) -> Measurement:
    def split() -> None:
        for line in content(path).decode(errors="replace").splitlines():
            line.split()

    loading, splitting = best_seconds(
        functools.partial(load, path), split, rounds=3, patience=patience
    )
    what = f"load / unzip and split into words, {name}"
    return Measurement(what, loading, splitting, "s", at_most=10 if judged else None)
