"""Looping controllers without a discount: the reward until a terminal state, and the average.

Both rest on the chain's recurrent classes, which are the sets of nodes that it never leaves.
"""

import contextlib
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from decpomdp_envs import Controller, DecPOMDP, load
from decpomdp_envs.accessors import outcomes_of, stage_at, with_rewards
from decpomdp_envs.errors import ControllerError, TooLargeError
from decpomdp_envs.sparse import Bools, Floats, Ints, entry_rows
from planners.evaluation.infinite import LoopingChain, TooManyMoves
from planners.evaluation.linear_system import Matrix, StoppedChain, joined, pushed
from planners.runtime.graphs import as_graph

MOST_DECISIONS = 100_000  # of one simulated episode that has neither a horizon nor a discount
TRANSIENT = -1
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

    It may begin at some `situations`, as a `LoopingChain` does.

    Raises:
        NeverEnds: If the controller may never reach one.
    """

    def __init__(
        self, model: DecPOMDP, controller: Controller, situations: Ints | None = None
    ) -> None:
        assert model.terminal is not None
        self._chain = chain = _undiscounted(model, controller, situations)
        self._prefix = stage_at(controller, controller.stages)
        self._stages = controller.stages
        self._ended = model.terminal[chain.states]
        classes = recurrent_classes(chain.lap[0])
        stuck = (classes != TRANSIENT) & ~self._ended
        if stuck.any():
            chance = "a probability above 0"
            with contextlib.suppress(TooLargeError):
                found = _absorbed(chain.lap[0], classes != TRANSIENT, stuck * 1.0)
                chance = f"probability {chain.arriving() @ found:.3g}"
            raise NeverEnds(
                f"this controller may never finish: with {chance} it loops for "
                f"ever, for instance through the state {model.states[chain.states[stuck][0]]!r}"
            )

    def value(self) -> float:
        """The mean of the sum of all rewards."""
        return self._chain.value(stopping_at(self._chain.lap[0], self._ended))

    def cut(self, remainder: float) -> tuple[int, float]:
        """When all but `remainder` of the episodes have ended, and at most what those then add."""
        (moves, rewards) = self._chain.lap
        decisions = self._prefix
        alive = self._chain.arriving() * ~self._ended
        while not decisions or (alive.sum() > remainder and decisions < MOST_DECISIONS):
            alive = pushed(alive, moves) * ~self._ended
            decisions += self._stages - self._prefix
        return decisions, float(alive @ np.abs(stopping_at(moves, self._ended).values(rewards)))


def average_reward(model: DecPOMDP, controller: Controller) -> float:
    """The limit of the mean reward per decision."""
    chain = _undiscounted(model, controller)
    moves, rewards = chain.lap
    classes = recurrent_classes(moves)
    gains = lap_gains(moves, rewards, classes, well_visited(moves, classes))
    gain = gains[0] if np.ptp(gains) == 0 else chain.arriving() @ gains
    return float(gain) / (len(moves) // (model.num_agents + 1))


def pays_without_end(
    model: DecPOMDP, controller: Controller, finishers: Sequence[Controller]
) -> bool:
    """Whether `controller` gains in the long run, and one of `finishers` can take over at any lap.

    The later it does, the more the team earns.
    """
    with contextlib.suppress(TooLargeError):
        gain = average_reward(model, controller)
        if gain <= 0:
            return False
        sizes = with_rewards(model, np.abs(outcomes_of(model).reward))
        if gain <= 1e-12 * average_reward(sizes, controller):
            return False
        situations = _undiscounted(model, controller).situations
        for finisher in finishers:
            with contextlib.suppress(NeverEnds):
                EndingChain(model, finisher, situations)
                return True
    return False


def lap_gains(
    moves: Sequence[Matrix], rewards: Sequence[Floats], classes: Ints, anchors: Ints
) -> Floats:
    """The long-run reward per lap, from each node where it begins.

    Each recurrent class earns its mean reward between two visits to its anchor, divided by the mean
    time between them. That holds for a periodic class too.
    """
    is_recurrent = classes != TRANSIENT
    goes_on = is_recurrent.copy()
    goes_on[anchors] = False
    exits: list[Floats] = [np.zeros(matrix.shape[0]) for matrix in moves[:-1]]
    exits.append(moves[-1] @ (1.0 - goes_on))
    returning = StoppedChain([*moves[:-1], moves[-1] @ _kept(goes_on)], exits)
    gains = returning.values(rewards)[anchors] / returning.laps()[anchors]
    if np.ptp(gains) == 0:
        return np.full(classes.size, gains[0])
    return _absorbed(moves, is_recurrent, np.where(is_recurrent, gains[classes], 0.0))


def _undiscounted(
    model: DecPOMDP, controller: Controller, situations: Ints | None = None
) -> LoopingChain:
    undiscounted = load(model, discount=1.0)
    assert isinstance(undiscounted, DecPOMDP)
    try:
        return LoopingChain(undiscounted, controller, situations)
    except TooManyMoves:
        raise TooLargeError(
            "this controller's Markov chain is too large to evaluate without a discount; use less "
            "memory, a finite horizon or a discount"
        ) from None


def recurrent_classes(moves: Sequence[Matrix]) -> Ints:
    """For each node where the lap begins, the number of its recurrent class, or `TRANSIENT`."""
    # A recurrent class is a strongly connected component that no edge leaves.
    graph = as_graph(joined(moves))
    graph.sum_duplicates()
    count, component = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    source = component[entry_rows(graph.indptr)]
    target = component[graph.indices]
    is_closed = np.ones(count, bool)
    is_closed[source[source != target]] = False
    class_of_component = np.where(is_closed, is_closed.cumsum() - 1, TRANSIENT)
    return class_of_component[component[: moves[0].shape[0]]]


def well_visited(moves: Sequence[Matrix], classes: Ints) -> Ints:
    """A node of each class. The time between visits to a rare one would be lost in rounding."""
    visits = (classes != TRANSIENT) * 1.0
    for _ in range(_MIXING_LAPS):
        visits = (visits + pushed(visits, moves)) / 2
    order = np.lexsort((-visits, classes))
    return order[np.searchsorted(classes[order], np.arange(classes.max() + 1))]


def _absorbed(moves: Sequence[Matrix], is_final: Bools, worth: Floats) -> Floats:
    """From each node, the mean `worth` of the first final node that is met where the lap begins."""
    paid = [worth, *(np.zeros(matrix.shape[0]) for matrix in moves[1:])]
    return stopping_at(moves, is_final).values(paid)


def stopping_at(moves: Sequence[Matrix], stops: Bools) -> StoppedChain:
    """The chain that ends after the first step's reward at these nodes."""
    exits = [stops * 1.0, *(np.zeros(matrix.shape[0]) for matrix in moves[1:])]
    return StoppedChain([_kept(~stops) @ moves[0], *moves[1:]], exits)


def _kept(flags: Bools) -> Matrix:
    return scipy.sparse.diags_array(flags * 1.0, format="csr")
