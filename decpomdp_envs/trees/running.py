"""One agent following its tree through an episode."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.sparse import Bools, Floats
from decpomdp_envs.trees.features import NO_ACTION
from decpomdp_envs.trees.rules import Leaf, TreeRules

Allowed = Sequence[bool] | Bools | None  # a flag for each action; None allows all


class TreeAgent:
    """Keeps what a tree may read of the past. It runs for any number of steps.

    Args:
        rules: The agent's tree.
        agent: The agent's number in its team.

    Attributes:
        stage: The number of steps since the episode began.
        memory: The memory state, as it will be at the next decision.
        last_action: The number of the action of its last decision, or `NO_ACTION`.
        leaf: The leaf that its last decision reached, if it has made one.
    """

    def __init__(self, rules: TreeRules, agent: int = 0) -> None:
        self.rules = rules
        self._agent = agent
        self.reset()

    def reset(self) -> None:
        """Begin an episode."""
        self.stage = 0
        self.memory = 0
        self.last_action = NO_ACTION
        self.leaf: Leaf | None = None
        self._previous: list[float] = []

    def wait(self) -> None:
        """Let a step pass at which the agent does not act."""
        self.stage += 1

    def act(self, entries: Floats, allowed: Allowed, rng: np.random.Generator) -> int:
        """Choose an action's number for a vector that `EntryReader` gave, and move on one step."""
        return self.decide(entries, allowed, 0.0 if self.rules.deterministic else rng.random())

    def decide(self, entries: Floats, allowed: Allowed, uniform: float) -> int:
        """Do what `act` does, with a given random number from 0 up to 1."""
        present = entries.tolist()
        previous = self._previous or present
        changes = [now - before for now, before in zip(present, previous, strict=True)]
        inputs = [*present, *changes, self.last_action, self.stage, self.memory, self._agent]
        self.leaf = self.rules.leaf_at(inputs)
        action, next_memory = _drawn(self.leaf, allowed, uniform)
        self._previous = present
        self.last_action = action
        self.stage += 1
        if next_memory is not None:
            self.memory = next_memory
        return action


def _drawn(leaf: Leaf, allowed: Allowed, uniform: float) -> tuple[int, int | None]:
    """The action and the next memory that a random number selects. The C export does the same."""
    actions: Sequence[tuple[int, float]] = leaf.actions
    # A mask that allows nothing, as some environments give at the end, is no mask.
    if allowed is not None and any(allowed):
        actions = [(action, probability) for action, probability in actions if allowed[action]]
        if not any(probability > 0 for _, probability in actions):
            actions = [(actions[0][0] if actions else list(allowed).index(True), 1.0)]
    total = 0.0
    for _, probability in actions:  # not `sum`, which rounds differently from C
        total += probability
    # One number serves both draws: it selects among the pairs, weighted by their products.
    remaining = uniform * total
    for action, action_probability in actions:
        for state, state_probability in leaf.memories:
            weight = action_probability * state_probability
            if weight > 0:
                drawn = (action, state)
                remaining -= weight
                if remaining < 0:
                    return drawn
    return drawn  # rounding left a remainder, which goes to the last pair
