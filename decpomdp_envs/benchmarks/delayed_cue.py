"""A benchmark for memory: each agent must carry a private cue across a delay."""

import itertools
from typing import NamedTuple

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Outcomes
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP


class CueRound(NamedTuple):
    """A round under way: the decisions made since the cues were dealt, and the cues."""

    elapsed: int
    cues: tuple[int, ...]

    def __str__(self) -> str:
        return "_".join([f"t{self.elapsed}", *(f"cue{cue}" for cue in self.cues)])


def delayed_cue(agents: int, cues: int, delay: int) -> DecPOMDP:
    """A round takes `delay + 2` decisions, and pays 1 if every agent names its own cue.

    With `z` memory states per agent, a round is worth at best `(min(z, cues) / cues) ** agents`.
    """
    limits.require_agents(agents)
    limits.require_entries((delay + 2) * cues ** (2 * agents))
    limits.require_at_most(1 + (delay + 1) * cues**agents, limits.MAX_DISCOVERED, "states")
    deals = list(itertools.product(range(cues), repeat=agents))
    shown = [f"cue{cue}" for cue in range(cues)]
    answers = [f"say{cue}" for cue in range(cues)]

    def step(state: CueRound | str, actions: tuple[str, ...]) -> Outcomes:
        if not isinstance(state, CueRound):
            for deal in deals:
                yield 1 / len(deals), CueRound(0, deal), tuple(shown[cue] for cue in deal), 0
        elif state.elapsed < delay:
            observation = "prompt" if state.elapsed + 1 == delay else "blank"
            yield 1, CueRound(state.elapsed + 1, state.cues), (observation,) * agents, 0
        else:
            right = actions == tuple(answers[cue] for cue in state.cues)
            yield 1, "deal", ("blank",) * agents, int(right)

    return DecPOMDP.from_rules(
        {"deal": 1.0},
        step,
        actions=[answers] * agents,
        observations=[[*shown, "blank", "prompt"]] * agents,
    )
