"""What a planner is asked to do: the checked arguments of `solve`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from decpomdp_envs import Controller, DecPOMDP, InputError
from decpomdp_envs.errors import suggestion, whole_number
from decpomdp_envs.model.names import is_list


@dataclasses.dataclass(frozen=True)
class Task:
    """A planning problem."""

    model: DecPOMDP
    horizon: int | float
    memory: tuple[int, ...] | None  # one size an agent; None leaves it to the planner
    seed: int
    jobs: int
    initial: Controller | None  # fits the model and the horizon; the monitor already has it
    options: Mapping[str, Any]
    executor: Any = None

    def require_options_among(self, planner: str, known: Sequence[str]) -> None:
        """Refuse an option that `planner` does not have."""
        for name in self.options:
            if name not in known:
                hint = suggestion(name, known) or f"; it has {', '.join(known) or 'none'}"
                raise InputError(f"the planner {planner!r} has no option {name!r}{hint}")

    def require_finite_horizon(self, planner: str) -> None:
        """Refuse an endless task, for a planner that cannot plan one."""
        if not isinstance(self.horizon, int):
            raise InputError(
                f"the planner {planner!r} needs a finite horizon; use 'auto' for an endless one"
            )


def checked_memory(memory: Any, agents: int) -> tuple[int, ...] | None:
    """One memory size for each agent, from one size or a list of them."""
    if memory is None:
        return None
    sizes = list(memory) if is_list(memory) else [memory] * agents
    if len(sizes) != agents:
        raise InputError(
            f"memory has {len(sizes)} sizes for {agents} agents; give one size, or one for each"
        )
    return tuple(whole_number(size, "the memory size") for size in sizes)


def checked_jobs(jobs: object) -> int:
    """A number of threads or processes. None means the cores that this process may use."""
    if jobs is not None:
        return whole_number(jobs, "jobs")
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
