"""A benchmark for memory: one agent must pass its cue to another through its actions alone."""

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import Outcomes
from decpomdp_envs.benchmarks.delayed_cue import CueRound
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

SIGNALS = ("lower", "raise")
FLAGS = ("low", "high")


def cue_relay(cues: int) -> DecPOMDP:
    """A round takes `ceil(log2(cues)) + 3` decisions, and pays 1 if agent 1 names agent 0's cue.

    With `z` memory states per agent, a round is worth at best `min(z, cues) / cues`.
    """
    signals = (cues - 1).bit_length()
    limits.require_entries((signals + 3) * 2 * cues**2)
    shown = [f"cue{cue}" for cue in range(cues)]
    answers = [f"say{cue}" for cue in range(cues)]

    def step(state: CueRound | str, actions: tuple[str, ...]) -> Outcomes:
        signal, answer = actions
        if not isinstance(state, CueRound):
            for cue in range(cues):
                yield 1 / cues, CueRound(0, (cue,)), (shown[cue], "blank"), 0
        elif state.elapsed <= signals:
            # The prompt hides the flag, so even a single signal has to be remembered.
            observation = FLAGS[SIGNALS.index(signal)] if state.elapsed < signals else "prompt"
            yield 1, CueRound(state.elapsed + 1, state.cues), ("blank", observation), 0
        else:
            yield 1, "deal", ("blank", "blank"), int(answer == answers[state.cues[0]])

    return DecPOMDP.from_rules(
        {"deal": 1.0},
        step,
        actions=[SIGNALS, answers],
        observations=[[*shown, "blank"], [*FLAGS, "blank", "prompt"]],
    )
