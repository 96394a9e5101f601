"""Running a benchmark's groups of checks from the command line."""

import argparse
from collections.abc import Callable, Iterable, Sequence

Check = tuple[str, bool]  # what was measured, and whether it meets its target


def report(checks: Iterable[Check]) -> int:
    """Print each check as it comes. Returns the exit code, which is 1 if any is missed."""
    missed = 0
    for line, holds in checks:
        print("ok  " if holds else "MISS", line, flush=True)
        missed += not holds
    return int(missed > 0)


def run_groups(
    description: str | None,
    *every: Callable[[Sequence[int]], Iterable[Check]],
    seeds: Sequence[int] = (0, 1, 2),
) -> int:
    """Report the groups that `--group` names, each of which is a function of the `--seeds`."""
    groups = {group.__name__: group for group in every}
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--group", choices=groups, nargs="+", default=list(groups))
    parser.add_argument("--seeds", type=int, nargs="+", default=seeds)
    arguments = parser.parse_args()
    return report(check for name in arguments.group for check in groups[name](arguments.seeds))
