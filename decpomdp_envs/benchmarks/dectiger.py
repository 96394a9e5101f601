"""Dec-Tiger (Nair, Tambe, Yokoo, Pynadath and Marsella, 2003)."""

import itertools
import math
from collections.abc import Iterator

from decpomdp_envs.model.decpomdp import DecPOMDP

STATES = ("tiger-left", "tiger-right")
ACTIONS = ("listen", "open-left", "open-right")
OBSERVATIONS = ("hear-left", "hear-right")


def dectiger() -> DecPOMDP:
    """Two agents listen for a tiger behind one of two doors."""
    return DecPOMDP.from_rules(
        dict.fromkeys(STATES, 0.5),
        _step,
        actions=[ACTIONS] * 2,
        states=STATES,
        observations=[OBSERVATIONS] * 2,
    )


def _step(
    state: str, actions: tuple[str, ...]
) -> Iterator[tuple[float, str, tuple[str, ...], int]]:
    side = STATES.index(state)
    listening, eaten = actions.count("listen"), actions.count(ACTIONS[1 + side])
    reward = {(2, 0): -2, (0, 0): 20, (0, 2): -50, (0, 1): -100, (1, 0): 9, (1, 1): -101}[
        listening, eaten
    ]
    for heard in itertools.product(OBSERVATIONS, repeat=2):
        if listening == 2:
            chance = math.prod(0.85 if own == OBSERVATIONS[side] else 0.15 for own in heard)
            yield chance, state, heard, reward
        else:
            yield from ((1 / 8, following, heard, reward) for following in STATES)
