"""What a tree can test: an agent's inputs at a decision, and readable combinations of them."""

import enum
from collections.abc import Sequence
from typing import NamedTuple


class Inputs(NamedTuple):
    """The places in the vector of numbers that an agent has at a decision.

    The vector holds the entries of the observation, then the change of each since the agent's
    last decision, and then the four numbers below. Changes are 0 at the first decision.
    """

    entries: int

    @property
    def last_action(self) -> int:
        """The place of the last action's number, which is `NO_ACTION` at first."""
        return 2 * self.entries

    @property
    def stage(self) -> int:
        """The place of the number of steps since the episode began."""
        return 2 * self.entries + 1

    @property
    def memory(self) -> int:
        """The place of the memory state, which is 0 at first."""
        return 2 * self.entries + 2

    @property
    def agent(self) -> int:
        """The place of the agent's number, by which agents that share a tree can take roles."""
        return 2 * self.entries + 3

    @property
    def width(self) -> int:
        """The length of the vector."""
        return 2 * self.entries + 4

    @property
    def words(self) -> dict[int, str]:
        """What files and printed rules call the last four numbers, by their places."""
        return {
            self.last_action: "last action",
            self.stage: "stage",
            self.memory: "memory",
            self.agent: "agent",
        }


NO_ACTION = -1


class FeatureKind(enum.IntEnum):
    """How a feature combines the inputs `a`, `b`, `c` and `d`."""

    VALUE = 0  # a
    DIFFERENCE = 1  # a - b
    SUM = 2  # a + b
    LENGTH = 3  # |a| + |b|
    DISTANCE = 4  # |a - c| + |b - d|, between the points (a, b) and (c, d)
    EQUALS = 5  # 1 if a is the whole number that stands in place of b, and otherwise 0


PLACES_READ = {
    FeatureKind.VALUE: 1,
    FeatureKind.DIFFERENCE: 2,
    FeatureKind.SUM: 2,
    FeatureKind.LENGTH: 2,
    FeatureKind.DISTANCE: 4,
    FeatureKind.EQUALS: 1,
}


class Feature(NamedTuple):
    """A number that is computed from the inputs at the places `a` to `d`."""

    kind: FeatureKind
    a: int
    b: int = 0
    c: int = 0
    d: int = 0

    @property
    def places(self) -> tuple[int, ...]:
        """The places of the inputs that it reads."""
        return (self.a, self.b, self.c, self.d)[: PLACES_READ[self.kind]]

    def value(self, inputs: Sequence[float]) -> float:
        """The feature at one decision."""
        kind, a, b, c, d = self
        match kind:
            case FeatureKind.VALUE:
                return inputs[a]
            case FeatureKind.DIFFERENCE:
                return inputs[a] - inputs[b]
            case FeatureKind.SUM:
                return inputs[a] + inputs[b]
            case FeatureKind.LENGTH:
                return abs(inputs[a]) + abs(inputs[b])
            case FeatureKind.DISTANCE:
                return abs(inputs[a] - inputs[c]) + abs(inputs[b] - inputs[d])
            case FeatureKind.EQUALS:
                return float(inputs[a] == b)
