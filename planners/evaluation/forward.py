"""The forward pass: each reached node carries statistics of the return so far.

What follows a node does not depend on how it was reached. So the paths that meet at a node can be
merged, if it keeps the mean, the variance and the extremes of what they have earned. Each of those
has an exact rule for merging, and the entropic value has one too.
"""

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
_BYTES_PER_NODE = 120
_CHUNK = 4_000_000  # branches that are followed between looks at the clock
_JOB = "evaluating this controller exactly"
_REMEDY = (
    "use less memory or a shorter horizon, or estimate the value with `planners.simulate`, which "
    "also takes a batch_env and a network's batched policy"
)


class Nodes(NamedTuple):
    """The reached nodes of a `Chain`."""

    keys: Ints  # [nodes]
    statistics: Floats  # [nodes, 5]


class _NodeTable(NamedTuple):
    """The nodes after a step, in the order they are met, with a hash table to find them by key."""

    slots: Ints  # [a power of 2]: 1 + the number of a node, or 0 for an empty slot
    keys: Ints  # [half as many]
    statistics: Floats  # [half as many, 5]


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
        *decisions, transition = chain.steps(stage_at(controller, decision), forget=is_last)
        for step in decisions:
            nodes = _advance(nodes, step(nodes.keys), 0.0, risk)
        branching = transition(nodes.keys)
        if is_last:
            # All branches lead to key 0, whose statistics are then those of the whole return.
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
    """The nodes after a step whose rewards have this weight. A table that fills up is enlarged."""
    slots = 1 << (4 * nodes.keys.size + 16).bit_length()
    chunk_size = max(_CHUNK // int(branching.lengths().max()), 1)
    while True:
        require_room(slots * _BYTES_PER_NODE)
        table = _NodeTable(
            np.zeros(slots, np.int64), np.empty(slots // 2, np.int64), np.empty((slots // 2, 5))
        )
        count = 0
        for first in range(0, nodes.keys.size, chunk_size):
            heed_deadline()
            end = min(first + chunk_size, nodes.keys.size)
            count = _branch(nodes.statistics, first, end, branching, weight, risk, table, count)
            if count < 0:
                break
        else:
            return Nodes(table.keys[:count], table.statistics[:count])
        slots *= 4


@kernel
def _branch(
    before: Floats,
    first: int,
    end: int,
    branching: Branching,
    weight: float,
    risk: float,
    table: _NodeTable,
    count: int,
) -> int:
    """Follow every branch of the nodes from `first` to `end`, whose statistics are in `before`.

    Returns the number of nodes in `table`, which had `count`, or -1 if it has no room for them.
    """
    rows, base, row_start, shift, probability, reward = branching
    slots, keys, after = table
    last_slot = slots.size - 1
    for node in range(first, end):
        for entry in range(row_start[rows[node]], row_start[rows[node] + 1]):
            key = base[node] + shift[entry]
            slot = (key * 0x1E3779B97F4A7C15 >> 29) & last_slot
            while slots[slot] and keys[slots[slot] - 1] != key:
                slot = (slot + 1) & last_slot

            if risk:
                mass = before[node, MASS] + math.log(probability[entry])
            else:
                mass = before[node, MASS] * probability[entry]
            earned = weight * reward[entry]
            mean = before[node, MEAN] + earned
            variance = before[node, VARIANCE]
            low, high = before[node, LOWEST] + earned, before[node, HIGHEST] + earned

            target = slots[slot] - 1
            if target < 0:
                if count == keys.size:
                    return -1
                target = count
                count += 1
                slots[slot] = count
                keys[target] = key
            elif risk:
                old_mass = after[target, MASS]
                mass, mean = _merge_entropic(old_mass, after[target, MEAN], mass, mean, risk)
            else:
                # The law of total variance, over the old paths and the new one. The mean moves
                # from that of the likelier side, so a rare and huge return does not blur it.
                total = after[target, MASS] + mass
                old, new = (after[target, MASS] / total, mass / total) if total else (1.0, 0.0)
                gap = mean - after[target, MEAN]
                variance = old * after[target, VARIANCE] + new * variance + old * new * gap * gap
                mean = after[target, MEAN] + new * gap if new < old else mean - old * gap
                mass = total
                low, high = min(low, after[target, LOWEST]), max(high, after[target, HIGHEST])
            after[target, MASS] = mass
            after[target, MEAN] = mean
            after[target, VARIANCE] = variance
            after[target, LOWEST] = low
            after[target, HIGHEST] = high
    return count


@subroutine
def _merge_entropic(
    log_mass: float, value: float, other_log_mass: float, other_value: float, risk: float
) -> tuple[float, float]:
    """The log mass and entropic value of two events together, accurate at any size of risk.

    The result is measured from the event with the larger `risk * value`, so nothing overflows.
    """
    if risk * (other_value - value) > 0:
        log_mass, other_log_mass = other_log_mass, log_mass
        value, other_value = other_value, value
    log_total = np.logaddexp(log_mass, other_log_mass)
    gap = risk * (other_value - value)
    share = math.exp(other_log_mass - log_total)
    if gap > -1e-17:  # the risk is lost in rounding, and the mean serves
        return log_total, value + share * (other_value - value)
    loss = share * math.expm1(gap)
    if loss > -0.5:
        return log_total, value + math.log1p(loss) / risk
    # Close to -1, `1 + loss` would have lost its digits.
    return log_total, value + (np.logaddexp(log_mass, other_log_mass + gap) - log_total) / risk
