"""How large a model or a job may be. Each check runs before the allocation it guards."""

import contextlib
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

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
_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS_CGROUPS = Path("/proc/self/cgroup")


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
    what = "or more stored entries" if at_least else "stored entries"
    require_at_most(count, MAX_ENTRIES, what, _FACTOR)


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
    require_at_most(states, MAX_STATES, "states", _FACTOR)
    require_at_most(math.prod(actions), MAX_JOINT_ACTIONS, "joint actions", _FACTOR)
    require_at_most(max(observations, default=0), MAX_OBSERVATIONS, "observations for one agent")
    require_at_most(math.prod(observations), MAX_JOINT_OBSERVATIONS, "joint observations", _FACTOR)
    require_at_most(
        states * math.prod(actions), MAX_ENTRIES, "pairs of state and joint action", _FACTOR
    )


def usable_memory() -> int:
    """The bytes that this process may still take, under the machine's, its job's and its limit."""
    import psutil

    used = psutil.Process().memory_info()
    left = [limit - used.rss for limit in (psutil.virtual_memory().total, *_cgroup_limits())]
    if sys.platform == "linux":
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            left.append(address_space - used.vms)
    return max(min(left), 0)


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, as Slurm or Docker set."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += _PROCESS_CGROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers == "" or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            innermost = PurePosixPath(group.lstrip("/"))
            for folder in (innermost, *innermost.parents):
                with contextlib.suppress(OSError, ValueError):  # it is absent, or says "max"
                    yield int((_CGROUPS / controllers / folder / name).read_text())


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse `job` if its estimate of `needed` bytes is more than this process may still take."""
    if needed > 2**26 and needed > (usable := usable_memory()):
        raise TooLargeError(
            f"{job} needs about {_size(needed)} of memory, and {_size(usable)} is available; "
            f"{remedy}"
        )


def _size(count: float) -> str:
    if count >= 10**18:
        return f"10^{math.log10(count) - 9:.0f} GB"
    return f"{count / 1e9:,.1f} GB"
