"""How large a model or a job may be. Each check runs before the allocation it guards."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

from decpomdp_envs.errors import TooLargeError

MAX_AGENTS = 30
MAX_STATES = 1_000_000
MAX_JOINT_ACTIONS = 1_000_000
MAX_OBSERVATIONS = 1_000_000
MAX_JOINT_OBSERVATIONS = 1_000_000_000
MAX_ENTRIES = 20_000_000
MAX_FILE_BYTES = 256 * 2**20
MAX_NPZ_BYTES = 768 * 2**20  # room for MAX_ENTRIES outcomes
MAX_LINE_LENGTH = 64_000_000
MAX_CELLS = 9 * 10**18  # a text file's cells are numbered in 64 bits
MAX_DISCOVERED = 250_000
MAX_NAME_CHARACTERS = 100_000_000
MAX_SIMULATOR_STEPS = 500_000_000
MAX_SAMPLED_OUTCOMES = 2_000_000
MAX_FACTORED_AGENTS = 10_000
MAX_NODES = 1_000_000
MAX_VALUES = 30_000
MAX_TABLE_CELLS = 2_000_000

_FACTOR = "use a smaller model, or describe a large team with FactoredBuilder"
_ASSUMED_MEMORY = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def too_large(subject: str, count: int, what: str, limit: int, remedy: str) -> TooLargeError:
    """The error for a `count` of `what` that is above its `limit`."""
    shown = f"{count:,}" if count < 10**18 else f"about 10^{math.log10(count):.0f}"
    return TooLargeError(f"{subject} {shown} {what}, and the limit is {limit:,}; {remedy}")


def require_at_most(count: int, limit: int, what: str, remedy: str = "use a smaller model") -> None:
    """Refuse a model that has more than `limit` of `what`."""
    if count > limit:
        raise too_large("the model has", count, what, limit, remedy)


def require_agents(count: int) -> None:
    """Refuse a team that is too large for tables."""
    require_at_most(count, MAX_AGENTS, "agents", _FACTOR)


def require_factored_agents(count: int) -> None:
    """Refuse a team that is too large even for a factored model."""
    require_at_most(count, MAX_FACTORED_AGENTS, "or more agents")


def require_entries(count: int, *, at_least: bool = False) -> None:
    """Refuse a model that would store too many entries: `count`, or `at_least` that many."""
    require_at_most(count, MAX_ENTRIES, "or more stored entries" if at_least else "stored entries")


def require_file_size(size: int, limit: int) -> None:
    """Refuse a model file that holds more than `limit` bytes once it is decompressed."""
    if size > limit:
        raise TooLargeError(
            f"the file is too large: its decompressed size is above the limit of {limit >> 20} MiB"
            "; use a smaller model"
        )


def require_model_size(states: int, actions: Sequence[int], observations: Sequence[int]) -> None:
    """Refuse a model whose counts alone put it beyond the limits."""
    require_agents(len(actions))
    require_at_most(states, MAX_STATES, "states")
    require_at_most(math.prod(actions), MAX_JOINT_ACTIONS, "joint actions", _FACTOR)
    require_at_most(max(observations, default=0), MAX_OBSERVATIONS, "observations for one agent")
    require_at_most(math.prod(observations), MAX_JOINT_OBSERVATIONS, "joint observations")
    require_at_most(states * math.prod(actions), MAX_ENTRIES, "pairs of state and joint action")


def usable_memory() -> int:
    """The bytes this process may use: the machine's, or a lower container or process limit."""
    try:
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, OSError, ValueError):
        limits = [_ASSUMED_MEMORY]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse `job` if its estimate of `needed` bytes is more than this process may use."""
    if needed > 2**26 and needed > (usable := usable_memory()):
        raise TooLargeError(
            f"{job} needs about {_size(needed)} of memory, and {_size(usable)} is available; "
            f"{remedy}"
        )


def _size(count: float) -> str:
    if count >= 10**18:
        return f"10^{math.log10(count) - 9:.0f} GB"
    return f"{count / 1e9:,.1f} GB"
