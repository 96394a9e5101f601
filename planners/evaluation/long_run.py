"""Looping controllers without a discount: the reward until a terminal state, and the average.

Both rest on the chain's recurrent classes, which are the sets of nodes that it never leaves.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from decpomdp_envs import Controller, DecPOMDP, load
from decpomdp_envs.accessors import stage_at
from decpomdp_envs.errors import ControllerError, TooLargeError
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows
from planners.core.graphs import as_graph
from planners.evaluation.infinite import LoopingChain, TooManyMoves
from planners.evaluation.linear_system import Matrix, backed_up, joined, repeating_values

MOST_DECISIONS = 100_000  # of one simulated episode that has neither a horizon nor a discount
_TRANSIENT = -1
_MIXING_LAPS = 30


class NeverEnds(ControllerError):
    """An episode without a horizon or a discount may go on for ever."""

    def __init__(self, cause: str) -> None:
        self.cause = cause
        super().__init__(
            f"{cause}, so its undiscounted return over an infinite horizon is not defined; give a "
            "finite horizon, or a discount below 1"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.cause,)


class EndingChain:
    """The chain of a controller that is sure to reach a terminal state.

    Raises:
        NeverEnds: If it is not.
    """

    def __init__(self, model: DecPOMDP, controller: Controller) -> None:
        assert model.terminal is not None
        self._chain = chain = _undiscounted(model, controller)
        self._prefix, self._stages = stage_at(controller, controller.stages), controller.stages
        (moves, self._rewards), self._ended = chain.lap, model.terminal[chain.states]
        classes = _recurrent_classes(moves)
        if (stuck := (classes != _TRANSIENT) & ~self._ended).any():
            chance = _absorbed(chain, classes != _TRANSIENT, stuck * 1.0)
            raise NeverEnds(
                f"this controller may never finish: with probability {chance:.3g} it loops for "
                f"ever, for instance through the state {model.states[chain.states[stuck][0]]!r}"
            )
        self._moves = _stopping_at(moves, self._ended)

    def value(self) -> float:
        """The mean of the sum of all rewards."""
        return self._chain.value(repeating_values(self._moves, self._rewards))

    def cut(self, remainder: float) -> tuple[int, float]:
        """When all but `remainder` of the episodes have ended, and at most what those then add."""
        chain, decisions = self._chain, self._prefix
        alive = _pushed(chain.first, chain.moves[: chain.loop_to]) * ~self._ended
        while not decisions or (alive.sum() > remainder and decisions < MOST_DECISIONS):
            alive = _pushed(alive, self._moves) * ~self._ended
            decisions += self._stages - self._prefix
        return decisions, float(alive @ np.abs(repeating_values(self._moves, self._rewards)))


def average_reward(model: DecPOMDP, controller: Controller) -> float:
    """The limit of the mean reward per decision.

    Each recurrent class earns its mean reward between two visits to one of its nodes, divided by
    the mean time between them. That holds for a periodic class too.
    """
    chain = _undiscounted(model, controller)
    moves, rewards = chain.lap
    classes = _recurrent_classes(moves)
    anchors, is_anchor = _well_visited(moves, classes), np.zeros(classes.size, bool)
    is_anchor[anchors] = True
    returning = [*moves[:-1], moves[-1] @ _kept(~is_anchor & (classes != _TRANSIENT))]
    laps = [np.full(own.size, float(step == 0)) for step, own in enumerate(rewards)]
    earned, taken = (repeating_values(returning, own)[anchors] for own in (rewards, laps))
    gains = earned / taken / (len(moves) // (model.num_agents + 1))
    if np.ptp(gains) == 0:
        return float(gains[0])
    is_recurrent = classes != _TRANSIENT
    return _absorbed(chain, is_recurrent, np.where(is_recurrent, gains[classes], 0.0))


def _undiscounted(model: DecPOMDP, controller: Controller) -> LoopingChain:
    undiscounted = load(model, discount=1.0)
    assert isinstance(undiscounted, DecPOMDP)
    try:
        return LoopingChain(undiscounted, controller)
    except TooManyMoves:
        raise TooLargeError(
            "this controller's Markov chain is too large to evaluate without a discount; use less "
            "memory, a finite horizon or a discount"
        ) from None


def _recurrent_classes(moves: Sequence[Matrix]) -> Ints:
    """For each node where the lap begins, the number of its recurrent class, or `_TRANSIENT`."""
    graph = as_graph(joined(moves))
    graph.sum_duplicates()
    count, component = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    source, is_closed = component[entry_rows(graph.indptr)], np.ones(count, bool)
    is_closed[source[source != component[graph.indices]]] = False
    return np.where(is_closed, is_closed.cumsum() - 1, _TRANSIENT)[component[: moves[0].shape[0]]]


def _well_visited(moves: Sequence[Matrix], classes: Ints) -> Ints:
    """A node of each class. The time between visits to a rare one would be lost in rounding."""
    visits = (classes != _TRANSIENT) * 1.0
    for _ in range(_MIXING_LAPS):
        visits = (visits + _pushed(visits, moves)) / 2
    order = np.lexsort((-visits, classes))
    return order[np.searchsorted(classes[order], np.arange(classes.max() + 1))]


def _absorbed(chain: LoopingChain, is_final: Bools, worth: Floats) -> float:
    """The mean `worth` of the first final node that the chain meets where the lap begins."""
    moves, rewards = chain.lap
    paid = [worth, *map(np.zeros_like, rewards[1:])]
    looped = repeating_values(_stopping_at(moves, is_final), paid)
    before = chain.moves[: chain.loop_to]
    return float(chain.first @ backed_up(before, [0.0] * len(before), looped))


def _stopping_at(moves: Sequence[Matrix], stops: Bools) -> list[Matrix]:
    return [_kept(~stops) @ moves[0], *moves[1:]]


def _kept(flags: Bools) -> Matrix:
    return scipy.sparse.diags_array(flags * 1.0, format="csr")


def _pushed(mass: Floats, moves: Sequence[Matrix]) -> Floats:
    for matrix in moves:
        mass = matrix.T @ mass
    return mass
