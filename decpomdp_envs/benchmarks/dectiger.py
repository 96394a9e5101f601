"""Dec-Tiger (Nair, Tambe, Yokoo, Pynadath and Marsella, 2003), for any number of agents."""

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Outcomes, either, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

STATES = ("tiger-left", "tiger-right")
ACTIONS = ("listen", "open-left", "open-right")
OBSERVATIONS = ("hear-left", "hear-right")


def dectiger(agents: int = 2, start: tuple[float, float] = (0.5, 0.5)) -> DecPOMDP:
    """Agents listen for a tiger behind one of two doors."""
    limits.require_agents(agents)
    limits.require_entries(4 * 6**agents)
    return DecPOMDP.from_rules(
        dict(zip(STATES, start, strict=True)),
        _step,
        actions=[ACTIONS] * agents,
        states=STATES,
        observations=[OBSERVATIONS] * agents,
    )


def skewed() -> DecPOMDP:
    """Dec-Tiger with the first tiger probably on the left (Oliehoek, Spaan and Vlassis, 2008)."""
    return dectiger(start=(0.8, 0.2))


def _step(state: str, actions: tuple[str, ...]) -> Outcomes:
    side = STATES.index(state)
    listening = actions.count("listen")
    attacked = actions.count(ACTIONS[1 + side])
    opening = len(actions) - listening
    reward = (-100 / attacked if attacked else 10 * opening) - listening
    hearing = either(0.5 if opening else 0.85, OBSERVATIONS[side], OBSERVATIONS[1 - side])
    tiger = either(0.5 if opening else 1, state, STATES[1 - side])
    for chance, drawn in together([tiger] + [hearing] * len(actions)):
        yield chance, drawn[0], drawn[1:], reward
