"""Aloha on a line of islands (Oliehoek, Whiteson and Spaan, 2013)."""

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import chances, either
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP

SIGNALS = ("idle", "success", "collision")


def aloha(agents: int) -> FactoredDecPOMDP:
    """An island's packet can get through only while its neighbours are silent."""
    limits.require_factored_agents(agents)
    builder = FactoredBuilder()
    for index in range(agents):
        island = f"island{index}"
        backlog = f"backlog{index}"
        neighbours = [f"island{other}" for other in (index - 1, index + 1) if 0 <= other < agents]
        builder.state(backlog, values=3, start=0)
        builder.agent(island, actions=["send", "idle"], observations=SIGNALS)
        builder.transition(backlog, [backlog, island, *neighbours], _backlog)
        builder.observation(island, [island, *neighbours], _signal)
        builder.reward([f"{backlog}'"], lambda packets: -packets)
    return builder.build()


def _backlog(packets: int, action: str, *neighbours: str) -> dict[int, float]:
    if action == "send" and "send" not in neighbours:
        return chances(either(0.4, max(packets - 1, 0), packets))
    return chances(either(0.6, min(packets + 1, 2), packets))


def _signal(*actions: str) -> dict[str, float]:
    return dict.fromkeys(SIGNALS, 0.05) | {SIGNALS[min(actions.count("send"), 2)]: 0.9}
