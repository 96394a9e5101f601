"""Multi-agent A* over occupancies. Wherever it stops, its best open node is an upper bound.

It follows GMAA*-ICE (Oliehoek, Spaan, Amato and Whiteson, 2013): a node is a stage's game, and its
children are made one at a time, best rule first. A node's bound is the reward earned so far, plus
the value of its game's best remaining rule, whose payoffs are upper bounds from the `BoundTable`.
So once the best node is a complete policy, no other can beat it.
"""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Iterator

from planners.tabular.bounds.table import BoundTable
from planners.tabular.maa.game import Game, best_rules, unpack
from planners.tabular.maa.occupancy import Occupancy, StageArrival, advance

# Each new ranking of a node's rules lists four times as many, with four times the operations.
_FIRST_RULES = 3
_MAX_RULES = 50_000
_FIRST_OPERATIONS = 300_000
_MAX_OPERATIONS = 300_000_000
_MAX_BYTES = 200 * 2**20


@dataclasses.dataclass(slots=True, eq=False)
class SearchNode:
    """The policies that share their rules before `stage`, less those given to children."""

    parent: "SearchNode | None"
    rule: bytes  # the parent's rule that led here
    arrival: StageArrival
    stage: int
    game: Game
    earned: float  # before this stage, and by the joint types revealed so far
    ceiling: float  # the parent's bound on these policies
    rules: list[tuple[float, bytes]] = dataclasses.field(default_factory=list)  # the best is last
    rest: float = math.inf  # a bound on the rules not yet listed
    rankings: int = 0  # how often its rules were listed
    taken: set[bytes] = dataclasses.field(default_factory=set)  # the rules given to children

    def upper(self) -> float:
        """A bound on the node's policies."""
        best = max(self.rules[-1][0], self.rest) if self.rules else self.rest
        return min(self.earned + best, self.ceiling)

    def best_rule(self) -> bytes | None:
        """The best rule that is listed and not yet given to a child."""
        return self.rules[-1][1] if self.rules else None

    def lineage(self) -> Iterator["SearchNode"]:
        """The node and its ancestors, latest first."""
        node: SearchNode | None = self
        while node is not None:
            yield node
            node = node.parent


class AStar:
    """A search from one occupancy.

    Args:
        table: The heuristic.
        arrival: The occupancy, with the reward earned on the way to it.
        stage: The number of its decision.
        floor: Policies worth no more than this are of no interest.
        rare: Types with less mass are made known to the team. That keeps the games small and the
            bound valid, but only at 0 can the search find an optimal policy. Above 0 it also stops
            where the agents have one type each, since the table holds that value.

    Attributes:
        finished: Whether `upper` is the optimum or the floor. Only meaningful with `rare` at 0.
        stuck: Whether more work would not help: the best node is too large, or memory is full.
    """

    def __init__(
        self,
        table: BoundTable,
        arrival: StageArrival,
        stage: int,
        floor: float = -math.inf,
        rare: float = 0.0,
    ) -> None:
        self.finished = self.stuck = False
        self._table = table
        self._floor = floor
        self._rare = rare
        self._agents = arrival.occupancy.types.size
        self._bytes = 0
        self._open: list[tuple[float, int, SearchNode]] = []
        self._order = itertools.count(0, -1)  # the newest of equals goes first
        self._most_earned: dict[tuple[int, bytes], float] = {}
        self._too_large = not self._add(None, b"", arrival, stage, arrival.reward, math.inf)

    @property
    def upper(self) -> float:
        """No policy is worth more than this."""
        if self._too_large:
            return math.inf
        return max(-self._open[0][0], self._floor) if self._open else self._floor

    @property
    def best(self) -> SearchNode | None:
        """The open node with the highest bound. It holds the optimal policy, once finished."""
        return self._open[0][2] if self._open else None

    def run(self, work: float) -> float:
        """Search until about `work` is spent, and return the bound."""
        budget = self._table.budget
        end = budget.spent + work
        self.stuck |= self._too_large
        while not (self.finished or self.stuck) and budget.spent < end and not budget.exhausted():
            node = self.best
            if node is None:
                self.finished = True
            elif not node.rules or node.rest > node.rules[-1][0] + self._table.tie:
                self._list_more(node)
            elif node.stage + 1 == self._table.horizon or not node.arrival.occupancy.keys.size:
                self.finished = True
            else:
                self._expand(node)
        return self.upper

    def release(self) -> None:
        """Free the nodes. Nothing of the search may be read afterwards."""
        del self._open, self._most_earned

    def _list_more(self, node: SearchNode) -> None:
        if _FIRST_OPERATIONS * 4 ** (node.rankings - 3) > _MAX_OPERATIONS:
            self.stuck = True
            return
        heapq.heappop(self._open)
        node.ceiling = node.upper()
        self._rank(node)
        self._push(node)

    def _expand(self, node: SearchNode) -> None:
        """Give the node's best rule to a child."""
        table = self._table
        _, rule = node.rules[-1]
        ceiling = node.upper()
        is_in_table = self._rare > 0 and node.game.plays.size == 1
        if is_in_table or not table.covers(node.stage + 1) or self._bytes > _MAX_BYTES:
            self.stuck = True
            return
        arrival = advance(table.outcomes, node.arrival.occupancy, unpack(rule, self._agents))
        if arrival is None:
            self.stuck = True
            return
        table.budget.spent += 25 + arrival.occupancy.keys.size * 0.4
        entry = heapq.heappop(self._open)
        earned = node.earned + arrival.reward
        is_new = self._is_new(arrival.occupancy, node.stage + 1, earned)
        if is_new and not self._add(node, rule, arrival, node.stage + 1, earned, ceiling):
            heapq.heappush(self._open, entry)
            self.stuck = True
            return
        node.rules.pop()
        node.taken.add(rule)
        self._push(node)

    def _is_new(self, occupancy: Occupancy, stage: int, earned: float) -> bool:
        """Whether no earlier node came to the same occupancy with as much reward."""
        name = (stage, occupancy.fingerprint())
        if self._most_earned.get(name, -math.inf) >= earned:
            return False
        self._most_earned[name] = earned
        return True

    def _add(
        self,
        parent: SearchNode | None,
        rule: bytes,
        arrival: StageArrival,
        stage: int,
        earned: float,
        ceiling: float,
    ) -> bool:
        """Open a node, and say whether its game was small enough."""
        game = self._table.game(arrival.occupancy, stage, self._rare)
        if game is None:
            return False
        node = SearchNode(parent, rule, arrival, stage, game, earned + game.revealed, ceiling)
        self._rank(node)
        self._bytes += 200 + 2 * arrival.occupancy.keys.nbytes
        if self._push(node):
            self._bytes += 2500 + 2 * arrival.occupancy.keys.nbytes + game.payoff.nbytes
        return True

    def _rank(self, node: SearchNode) -> None:
        """List the node's best rules, with more effort than the last time."""
        table = self._table
        growth = 4**node.rankings
        width = max(node.arrival.occupancy.types.tolist())
        most = min(_MAX_RULES, 4_000_000 // (width * self._agents))
        count = 1 if node.stage + 1 == table.horizon else min(_FIRST_RULES * growth, most)
        operations = min(_FIRST_OPERATIONS * growth, _MAX_OPERATIONS)
        floor = self._floor - node.earned
        ranking = best_rules(node.game, table.outcomes.actions, width, count, floor, operations)
        node.rules = [(value, rule) for value, rule in ranking.rules if rule not in node.taken]
        node.rest = ranking.rest
        node.rankings += 1
        self._bytes += len(node.rules) * (150 + 4 * width * self._agents)
        table.budget.spent += 15 + len(ranking.rules) + ranking.operations / 700

    def _push(self, node: SearchNode) -> bool:
        """Put the node among the open ones if it may beat the floor, and say whether it may."""
        upper = node.upper()
        if upper > self._floor:
            # Deeper nodes win ties that rounding would otherwise decide.
            lift = self._table.tie * node.stage / (node.stage + 20)
            heapq.heappush(self._open, (-upper - lift, next(self._order), node))
        return upper > self._floor
