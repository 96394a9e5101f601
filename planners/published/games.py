"""The known optima of the small games, which hold for whole ranges of horizons and parameters."""

import math
from collections.abc import Iterator
from typing import Any

from decpomdp_envs import DecPOMDP
from decpomdp_envs.model.protocols import action_counts
from planners.published.figures import FigureKind, Reference

_CLAUS = "Claus and Boutilier 1998"
_SOKOTA = "Sokota and others 2021"
_HANABI = {"A": 2.25, "B": 1, "C": 2.5, "D": 2.5, "E": 10, "F": 7 / 3}
_RIDDLE: dict[tuple[int, int | float], tuple[float, FigureKind]] = {  # by agents and horizon
    (3, 6): (540 / 729, "optimal"),
    (4, 10): (0.774754, "lower"),
}


def game_figures(model: DecPOMDP, horizon: int | float) -> Iterator[Reference]:
    """The figure of each game that `model` may be, going by its sizes alone."""
    actions = action_counts(model)
    states = len(model.states)

    def figure(
        name: str, value: float, source: str, kind: FigureKind = "optimal", **params: Any
    ) -> Reference:
        return Reference(
            value=round(float(value), 6),
            kind=kind,
            source=f"the game of {source}",
            method="analysis",
            decimals=6,
            model=name,
            horizon=horizon,
            discount=1.0,
            memory=None,
            params=params,
        )

    yield from _cue_figures(model, horizon)
    if model.discount != 1:
        return
    if (actions, states) == ((3, 3), 1):
        yield figure("climbing", 11 * horizon, _CLAUS)
        yield figure("non-monotonic", 8 * horizon, "Son and others 2019")
        yield figure("penalty", 10 * horizon, _CLAUS, k=abs(round(model.expected_reward[0, 0])))
    if (actions, states) == ((10, 10), 1):
        yield figure("lever", horizon, "Hu and others 2020")
    if (actions, states) == ((2, 2), 4) and horizon >= 2:
        yield figure("two-step", 8, "Rashid and others 2018")
    if (actions, states) in (((2, 2), 13), ((3, 3), 17), ((2, 2), 28)) and horizon >= 2:
        for game, optimum in _HANABI.items():
            yield figure("tiny-hanabi", optimum, _SOKOTA, game=game)
    if actions == actions[:1] * 2 and states == 3 * actions[0] ** 2 + 1 and horizon >= 3:
        yield figure("trade-comm", 1, _SOKOTA, items=actions[0])
    if actions == (5, 5) and horizon >= 12:
        yield figure("switch", 8.3, "Koul's ma-gym")
    if set(actions) == {3} and (len(actions), horizon) in _RIDDLE:
        value, kind = _RIDDLE[len(actions), horizon]
        yield figure("switch-riddle", value, "Foerster and others 2016", kind, agents=len(actions))


def _cue_figures(model: DecPOMDP, horizon: int | float) -> Iterator[Reference]:
    """With enough memory, every round that ends within the horizon pays 1."""
    actions = action_counts(model)
    states = len(model.states)
    cues = actions[-1]
    waits, rest = divmod(states - 1, cues ** len(actions))
    signals = (cues - 1).bit_length()
    rounds = []  # of each task that has these sizes: its name, its parameters and a round's length
    if cues > 1 and set(actions) == {cues} and waits > 1 and not rest:
        params = {"agents": len(actions), "cues": cues, "delay": waits - 1}
        rounds.append(("delayed-cue", params, waits + 1))
    if cues > 1 and actions == (2, cues) and states == 1 + (signals + 2) * cues:
        rounds.append(("cue-relay", {"cues": cues}, signals + 3))
    for name, params, length in rounds:
        count = horizon if horizon == math.inf else horizon // length
        factor = model.discount**length
        total = count if factor == 1 else (1 - factor**count) / (1 - factor)
        value = round(float(model.discount ** (length - 1) * total), 9)
        yield Reference(
            value=value,
            kind="optimal",
            source="the rules of the task",
            method="analysis",
            decimals=6,
            model=name,
            horizon=horizon,
            discount=model.discount,
            memory=None,
            params=params,
        )
