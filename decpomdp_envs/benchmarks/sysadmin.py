"""SysAdmin on a two-way ring (Guestrin, Koller and Parr, 2002)."""

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import chances, either
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP

STATUSES = ("good", "faulty", "dead")
LOADS = ("idle", "loaded", "done")
_CONTAGION = {"good": 0.0, "faulty": 0.1, "dead": 0.25}  # for each neighbour


def sysadmin(agents: int) -> FactoredDecPOMDP:
    """Machines fail, and sooner beside failed ones. A reboot mends one, and loses its job."""
    limits.require_factored_agents(agents)
    builder = FactoredBuilder()
    observations = [_observation(status, load) for status in STATUSES for load in LOADS]
    for index in range(agents):
        admin = f"admin{index}"
        status = f"status{index}"
        load = f"load{index}"
        neighbours = [f"status{(index + side) % agents}" for side in (-1, 1)]
        builder.state(status, STATUSES, start="good")
        builder.state(load, LOADS, start="idle")
        builder.agent(admin, actions=["wait", "reboot"], observations=observations)
        builder.transition(status, [admin, status, *neighbours], _status)
        builder.transition(load, [admin, status, load], _load)
        builder.first_observation(admin, [status, load], _observation)
        builder.observation(admin, [f"{status}'", f"{load}'"], _observation)
        builder.reward([f"{load}'"], lambda after: after == "done")
    return builder.build()


def _status(action: str, status: str, *neighbours: str) -> str | dict[str, float]:
    if action == "reboot":
        return "good"
    pressure = sum(_CONTAGION[other] for other in neighbours)
    if status == "good":
        return chances(either(round(0.4 + pressure, 12), "faulty", "good"))
    return chances(either(round(0.1 + pressure, 12), "dead", status))


def _load(action: str, status: str, load: str) -> str | dict[str, float]:
    if action == "reboot" or status == "dead" or load == "done":
        return "idle"
    if load == "idle":
        return chances(either(0.6, "loaded", "idle"))
    return chances(either(0.9 if status == "good" else 0.6, "done", "loaded"))


def _observation(status: str, load: str) -> str:
    return f"{status}-{load}"
