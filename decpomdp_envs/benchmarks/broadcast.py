"""The broadcast channel (Hansen, Bernstein and Zilberstein, 2004), for any number of agents."""

import itertools

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Outcomes, either, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

ACTIONS = ("send", "wait")
OBSERVATIONS = ("Collision", "No-Collision")
EMPTY, FULL = "0", "1"


def broadcast(agents: int = 2) -> DecPOMDP:
    """Agents share a channel that carries one message at a time."""
    limits.require_agents(agents)
    # Of an agent's four pairs of buffer and action, one has one next buffer and three have two.
    limits.require_entries((7 * 2) ** agents)
    return DecPOMDP.from_rules(
        {"S" + FULL * agents: 1.0},
        _step,
        actions=[ACTIONS] * agents,
        states=["S" + "".join(bits) for bits in itertools.product((EMPTY, FULL), repeat=agents)],
        observations=[OBSERVATIONS] * agents,
    )


def _step(state: str, actions: tuple[str, ...]) -> Outcomes:
    buffers = state[1:]
    sent = [buffer for buffer, action in zip(buffers, actions, strict=True) if action == "send"]
    reward = 1 if sent == [FULL] else 0
    truth, mistake = OBSERVATIONS if len(sent) > 1 else OBSERVATIONS[::-1]
    sensing = list(together([either(0.9, truth, mistake)] * len(actions)))
    fills = [
        1 if (buffers[agent], action) == (FULL, "wait") else 0.9 if agent == 0 else 0.1
        for agent, action in enumerate(actions)
    ]
    for filled, next_buffers in together(either(fill, FULL, EMPTY) for fill in fills):
        for sensed, observations in sensing:
            yield filled * sensed, "S" + "".join(next_buffers), observations, reward
