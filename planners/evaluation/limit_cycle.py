"""What one independent part does in the long run, under a looping controller.

The distribution of a finite Markov chain tends to a cycle, whose length is the least common
multiple of the periods of its recurrent classes. With several classes, the cycle depends on the
start, and is still a matter of this part alone. There are two ways to find it:

- `_solved` raises the matrix of one lap to an enormous power. It only adds and multiplies
  probabilities, so a transition counts in full however rare it is. It needs a dense matrix.
- `_followed` makes decisions until the distribution repeats. It suits a large chain that mixes.

Both leave the part on its cycle, and return the number of laps that the cycle has.
"""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from decpomdp_envs import TooLargeError
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import SMALLEST_WEIGHT
from planners.evaluation.long_run import TRANSIENT, recurrent_classes
from planners.evaluation.part_forward import PartPass
from planners.runtime.budget import heed_deadline
from planners.runtime.graphs import as_graph

LONGEST_CYCLE = 1_000_000  # decisions

_FEW_NODES, _MOST_NODES = 64, 2000  # of a chain that is solved at once, and as a last resort
_FEW_DECISIONS, _MOST_DECISIONS = 4000, 250_000  # that are followed before that resort, and after
_BLOCK = 60  # decisions at a time; many short cycles divide it
_FADED = 1e-25  # a probability that is still falling, and counts as gone
_SQUARINGS = 1100  # after which even the smallest float64 has had its effect


def limit_features(part_pass: PartPass, stages: int, loop_to: int) -> Floats:
    """`[feature, decision]` over one cycle. Decision `t` tends to column `t` modulo its length.

    Args:
        part_pass: One that has made no decision yet. It is used up.

    Raises:
        TooLargeError: If the chain is both large and slow to settle.
    """
    part_pass.advance(np.arange(stages))
    lap = np.arange(loop_to, stages)
    laps = (
        _solved(part_pass, lap, _FEW_NODES)
        or _followed(part_pass, lap, _FEW_DECISIONS)
        or _solved(part_pass, lap, _MOST_NODES)
        or _followed(part_pass, lap, _MOST_DECISIONS)
    )
    if not laps:
        raise too_long(f"a part has over {_MOST_NODES:,} situations, and is slow to settle")
    first = part_pass.decisions
    return np.roll(part_pass.advance(np.tile(lap, laps)), first, axis=1)


def too_long(cause: str) -> TooLargeError:
    """The refusal of a long run that cannot be computed."""
    return TooLargeError(
        f"the average reward cannot be computed exactly, since {cause}; use less memory, or "
        "estimate it with `planners.simulate(model, controller, average=True)`"
    )


def _followed(part_pass: PartPass, lap: Ints, most_decisions: int) -> int | None:
    """Brent's method: compare with the start of a stretch, and let the stretches double."""
    laps = _BLOCK // math.gcd(_BLOCK, lap.size) if lap.size <= _BLOCK else 1
    block = np.tile(lap, laps)
    for power in range((most_decisions // block.size).bit_length()):
        keys, mass = part_pass.keys, part_pass.mass
        for blocks in range(1, 2**power + 1):
            part_pass.advance(block)
            fading = part_pass.fading_since(keys, mass)
            if fading is not None and fading.mass <= _FADED:
                # Even a trace of what is transient would break a limit of 0.
                stays = ~np.isin(part_pass.keys, fading.keys) & (part_pass.mass > SMALLEST_WEIGHT)
                part_pass.keys, part_pass.mass = part_pass.keys[stays], part_pass.mass[stays]
                return blocks * laps
    return None


def _solved(part_pass: PartPass, lap: Ints, most_nodes: int) -> int | None:
    found = _lap_matrix(part_pass, lap, most_nodes)
    if found is None:
        return None
    keys, moves = found
    laps = _period(moves)
    if laps * lap.size > LONGEST_CYCLE:
        raise too_long(f"a part repeats itself only every {laps * lap.size:,} decisions")
    # Seen once in each cycle, the chain has no period, so the powers of its matrix converge.
    power = np.linalg.matrix_power(moves, laps)
    for _ in range(_SQUARINGS):
        heed_deadline()
        before = power
        power = before @ before
        power /= power.sum(axis=1, keepdims=True)
        if (np.abs(power - before) <= 1e-12 * before).all():
            break
    mass = part_pass.mass @ power[: part_pass.keys.size]
    part_pass.keys, part_pass.mass = keys[mass > 0], mass[mass > 0]
    return laps


def _lap_matrix(part_pass: PartPass, lap: Ints, most_nodes: int) -> tuple[Ints, Floats] | None:
    """The keys that can begin a lap, with the present ones first, and the moves between them."""
    keys = part_pass.keys.tolist()
    number_of = {key: number for number, key in enumerate(keys)}
    rows = []
    for key in keys:  # the list grows meanwhile
        if len(keys) > most_nodes:
            return None
        targets, chances = part_pass.successors(key, lap)
        for target in targets.tolist():
            if target not in number_of:
                number_of[target] = len(keys)
                keys.append(target)
        rows.append(([number_of[target] for target in targets.tolist()], chances))
    moves = np.zeros((len(keys), len(keys)))
    for row, (columns, chances) in zip(moves, rows, strict=True):
        row[columns] = chances
    return np.array(keys), moves


def _period(moves: Floats) -> int:
    """The least common multiple of the periods of the recurrent classes.

    Give each node its distance from one node of its class. The class's period is the greatest
    common divisor of what its edges lose against those distances.
    """
    if moves.diagonal().all():
        return 1
    graph = as_graph(scipy.sparse.csr_array(moves))
    classes = recurrent_classes([graph])
    numbers, firsts = np.unique(classes, return_index=True)
    roots = firsts[numbers != TRANSIENT]
    depth = scipy.sparse.csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    source, target = np.nonzero((moves > 0) & (classes != TRANSIENT)[:, None])
    periods = np.zeros(roots.size, np.int64)
    np.gcd.at(periods, classes[source], (depth[source] + 1 - depth[target]).astype(np.int64))
    return math.lcm(*periods.tolist())
