"""The forward pass: each reached node carries statistics of the return so far."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, limits
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.errors import TooLargeError
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.chain import Branching, Chain
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel, subroutine

# The columns of a node's statistics, all conditional on being at the node. With a risk other than
# 0, MASS is a logarithm, MEAN is the entropic value, and the others are not kept.
MASS, MEAN, VARIANCE, LOWEST, HIGHEST = range(5)
_BYTES_A_NODE = 120
_PART = 4_000_000  # branches that are followed between looks at the clock
_JOB = "evaluating this controller exactly"
_REMEDY = (
    "use less memory or a shorter horizon, or estimate the value with `planners.simulate`, which "
    "also takes a batch_env and a network's batched policy"
)


class Nodes(NamedTuple):
    """The reached nodes of a `Chain`."""

    keys: Ints  # [nodes]
    statistics: Floats  # [nodes, 5]


def walk(
    model: DecPOMDP, controller: Controller, horizon: int, risk: float = 0.0
) -> Iterator[Nodes]:
    """Yield the nodes before each decision, and last one node that stands for all endings."""
    chain = Chain(model, controller)
    keys, probability = chain.first()
    nodes = Nodes(keys, np.zeros((keys.size, 5)))
    nodes.statistics[:, MASS] = np.log(probability) if risk else probability
    for decision in range(horizon):
        yield nodes
        is_last = decision == horizon - 1
        *agents, world = chain.steps(stage_at(controller, decision), forget=is_last)
        for step in agents:
            nodes = _advance(nodes, step(nodes.keys), 0.0, risk)
        branching = world(nodes.keys)
        if is_last:
            branching = branching._replace(
                base=np.zeros_like(branching.base), shift=np.zeros_like(branching.shift)
            )
        nodes = _advance(nodes, branching, model.discount**decision, risk)
    yield nodes


def require_room(needed: float) -> None:
    """Refuse an evaluation that needs more bytes than are still free."""
    limits.require_memory(needed, _JOB, _REMEDY)


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Refuse in the same words where an estimate of the memory was too low."""
    try:
        yield
    except MemoryError:
        raise TooLargeError(f"{_JOB} needs more memory than is available; {_REMEDY}") from None


def _advance(nodes: Nodes, branching: Branching, weight: float, risk: float) -> Nodes:
    room, (rows, base, *entries) = 1 << (4 * nodes.keys.size + 16).bit_length(), branching
    step = max(_PART // int(branching.lengths().max()), 1)
    while True:
        require_room(room * _BYTES_A_NODE)
        keys, statistics = np.empty(room // 2, dtype=np.int64), np.empty((room // 2, 5))
        table, count = (np.zeros(room, dtype=np.int64), keys, statistics), 0
        for first in range(0, rows.size, step):
            heed_deadline()
            part = slice(first, first + step)
            before = nodes.statistics[part]
            count = _branch(rows[part], base[part], *entries, weight, risk, before, *table, count)
            if count < 0:
                break
        else:
            return Nodes(keys[:count], statistics[:count])
        room *= 4


@kernel
def _branch(
    rows: Ints,
    base: Ints,
    row_start: Ints,
    shift: Ints,
    probability: Floats,
    reward: Floats,
    weight: float,
    risk: float,
    before: Floats,
    slots: Ints,
    keys: Ints,
    after: Floats,
    count: int,
) -> int:
    """Follow every branch, merging equal keys through the hash table `slots`.

    Returns the number of new nodes, with the `count` so far, or -1 if `keys` is too short for them.
    """
    mask = slots.size - 1
    for n in range(rows.size):
        for e in range(row_start[rows[n]], row_start[rows[n] + 1]):
            key, r = base[n] + shift[e], weight * reward[e]
            slot = (key * 0x1E3779B97F4A7C15 >> 29) & mask
            while slots[slot] and keys[slots[slot] - 1] != key:
                slot = (slot + 1) & mask
            p = probability[e]
            mass = before[n, MASS] + math.log(p) if risk else before[n, MASS] * p
            mean, variance = before[n, MEAN] + r, before[n, VARIANCE]
            low, high = before[n, LOWEST] + r, before[n, HIGHEST] + r
            k = slots[slot] - 1
            if k < 0:
                if count == keys.size:
                    return -1
                k, count = count, count + 1
                slots[slot], keys[k] = count, key
            elif risk:
                mass, mean = _merge_entropic(after[k, MASS], after[k, MEAN], mass, mean, risk)
            else:
                total = after[k, MASS] + mass
                old, new = (after[k, MASS] / total, mass / total) if total else (1.0, 0.0)
                gap = mean - after[k, MEAN]
                variance = old * after[k, VARIANCE] + new * variance + old * new * gap * gap
                mass, mean = total, after[k, MEAN] + new * gap if new < old else mean - old * gap
                low, high = min(low, after[k, LOWEST]), max(high, after[k, HIGHEST])
            after[k, MASS], after[k, MEAN], after[k, VARIANCE] = mass, mean, variance
            after[k, LOWEST], after[k, HIGHEST] = low, high
    return count


@subroutine
def _merge_entropic(
    log_p: float, x: float, log_q: float, y: float, risk: float
) -> tuple[float, float]:
    """The log mass and entropic value of two events together, accurate at any size of risk."""
    if risk * (y - x) > 0:
        log_p, x, log_q, y = log_q, y, log_p, x
    log_total = np.logaddexp(log_p, log_q)
    gap, share = risk * (y - x), math.exp(log_q - log_total)
    if gap > -1e-17:
        return log_total, x + share * (y - x)
    loss = share * math.expm1(gap)
    if loss > -0.5:
        return log_total, x + math.log1p(loss) / risk
    return log_total, x + (np.logaddexp(log_p, log_q + gap) - log_total) / risk
