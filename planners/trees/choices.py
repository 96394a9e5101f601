"""What an agent chooses at a decision, and the probabilities that logits give to its choices.

The outputs of a tree are logits: one for each action, and then, if there is more than one memory
state, one for keeping the memory and one for moving to each state. The two choices are independent.
`bounds` lists where the outputs of each choice begin, and where the last one's end.
"""

import numpy as np

from decpomdp_envs.sparse import Bools, Ints
from planners.runtime.compiling import kernel, subroutine
from planners.trees.forest import Singles

KEEP = 0  # among the options for the memory; option `m + 1` moves to state `m`


def bounds_of(actions: int, memory: int) -> Ints:
    """The `bounds` of an agent's choices."""
    return np.array([0, actions] if memory == 1 else [0, actions, actions + 1 + memory])


@subroutine
def softmax(logits: Singles, allowed: Bools, bounds: Ints, row: int, out: Singles) -> None:
    """Write one row's probabilities. Those of forbidden options are 0."""
    for choice in range(bounds.size - 1):
        options = range(bounds[choice], bounds[choice + 1])
        highest = np.float32(-np.inf)
        total = np.float32(0)
        for option in options:
            if allowed[row, option]:
                highest = max(highest, logits[row, option])
        for option in options:
            weight = np.exp(max(logits[row, option] - highest, np.float32(-30)))
            out[row, option] = weight if allowed[row, option] else 0
            total += out[row, option]
        for option in options:
            out[row, option] /= total


@kernel
def probabilities(logits: Singles, allowed: Bools, bounds: Ints) -> Singles:
    """`softmax` for every row."""
    out = np.empty_like(logits)
    for row in range(len(logits)):
        softmax(logits, allowed, bounds, row, out)
    return out
