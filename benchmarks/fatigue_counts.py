"""Make the counts of crack growth that the built-in `fatigue` ships.

    python -m benchmarks.fatigue_counts

A million cracks grow for 30 years by Paris' law, with the distributions of IMP-MARL (Leroy, Morato,
Pisane, Kolios and Ernst, 2023). Other counts would change the model's digest.
"""

from pathlib import Path

import numpy as np

from decpomdp_envs.benchmarks import fatigue
from decpomdp_envs.sparse import Ints

CYCLES_A_YEAR = 1e6


def count_paths(paths: int = 1_000_000, seed: int = 0) -> Ints:
    """How many paths go from one bin to another at each age: `[age, crack, next crack]`."""
    generator = np.random.default_rng(seed)
    size = generator.exponential(1, paths)
    material = np.exp(generator.normal(-35.2, 0.5, paths))
    stress = generator.normal(70, 10, paths)
    yearly = 0.75 * CYCLES_A_YEAR * material * (stress * np.sqrt(np.pi)) ** 3.5
    edges = fatigue.bin_edges()
    counts = []
    before = np.digitize(size, edges) - 1
    for _ in range(fatigue.OLDEST):
        with np.errstate(divide="ignore"):  # a crack that runs away is infinite from then on
            size = np.maximum(size**-0.75 - yearly, 0) ** (-4 / 3)
        after = np.digitize(size, edges) - 1
        counts.append(np.bincount(before * fatigue.BINS + after, minlength=fatigue.BINS**2))
        before = after
    return np.reshape(counts, (fatigue.OLDEST, fatigue.BINS, fatigue.BINS))


if __name__ == "__main__":
    path = Path(fatigue.__file__).with_name(fatigue.COUNTS_FILE)
    np.savez_compressed(path, counts=count_paths().astype("<i4"))
    print(f"wrote {path}")
