"""The built-in benchmarks by name."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from decpomdp_envs.benchmarks import (
    aloha,
    box_pushing,
    broadcast,
    cue_relay,
    dectiger,
    delayed_cue,
    fatigue,
    fire_fighting,
    fire_fighting_graph,
    grids,
    k_out_of_n,
    mars_rovers,
    matrix_games,
    recycling,
    switch,
    switch_riddle,
    sysadmin,
    trade_comm,
    traffic_lights,
    wireless_access,
)
from decpomdp_envs.errors import ModelError, finite_number, suggestion, whole_number
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

_LEAST = {"cues": 2, "levels": 2, "rows": 2, "columns": 2, "k": 0}  # others count from 1
_CHOICES = {"game": tuple(matrix_games.HANABI)}
_MOST = {("k-out-of-4", "components"): 4, ("traffic-lights", "instance"): 10}
_COSTS = ("call_out", "penalty_factor")  # these need not be whole numbers

Parameter = bool | int | float | str


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A built-in model, or a family of them.

    Attributes:
        name: The canonical name.
        summary: What the task is, in a few words.
        rules: Builds the model from the parameters.
        parameters: The default of each parameter. Only a family has any.
    """

    name: str
    summary: str
    rules: Callable[..., DecPOMDP | FactoredDecPOMDP]
    parameters: dict[str, Parameter] = dataclasses.field(default_factory=dict)


BENCHMARKS: dict[str, Benchmark] = {
    benchmark.name: benchmark
    for benchmark in (
        Benchmark("dectiger", "Listen for a tiger, then open the other door", dectiger.dectiger),
        Benchmark("dectiger-skewed", "Dec-Tiger, starting mostly on the left", dectiger.skewed),
        Benchmark("recycling", "Collect cans without running flat", recycling.recycling),
        Benchmark(
            "box-pushing", "Push small boxes, or a large one together", box_pushing.box_pushing
        ),
        Benchmark("mars-rovers", "Drill and sample at four sites", mars_rovers.mars_rovers),
        Benchmark("broadcast", "Share a channel without collisions", broadcast.broadcast),
        Benchmark("grid-small", "Meet anywhere in a 2x2 grid", grids.small),
        Benchmark("grid-3x3", "Meet in a corner of a 3x3 grid", grids.corners),
        Benchmark("fire-fighting", "Put out fires in three houses", fire_fighting.published),
        Benchmark("dectiger-n", "Dec-Tiger for any team", dectiger.dectiger, {"agents": 3}),
        Benchmark("broadcast-n", "The channel for any team", broadcast.broadcast, {"agents": 3}),
        Benchmark(
            "fire-fighting-n",
            "Fire fighting at any size",
            fire_fighting.family,
            {"agents": 2, "houses": 3, "levels": 3},
        ),
        Benchmark(
            "delayed-cue",
            "Carry a private cue across a delay",
            delayed_cue.delayed_cue,
            {"agents": 2, "cues": 2, "delay": 2},
        ),
        Benchmark("cue-relay", "Pass a cue on by acting", cue_relay.cue_relay, {"cues": 2}),
        Benchmark("climbing", "Reach a payoff that lies between penalties", matrix_games.climbing),
        Benchmark("penalty", "Agree on one of two best payoffs", matrix_games.penalty, {"k": 100}),
        Benchmark(
            "non-monotonic", "Pick a payoff that looks worst alone", matrix_games.non_monotonic
        ),
        Benchmark("two-step", "Choose a safe game or a better one", matrix_games.two_step),
        Benchmark("lever", "Pull the same one of ten levers", matrix_games.lever),
        Benchmark("tiny-hanabi", "Show a card by acting", matrix_games.tiny_hanabi, {"game": "E"}),
        Benchmark(
            "switch-riddle",
            "Tell through one bulb that all have been in",
            switch_riddle.switch_riddle,
            {"agents": 3},
        ),
        Benchmark(
            "trade-comm", "Agree on words for private items", trade_comm.trade_comm, {"items": 12}
        ),
        Benchmark("switch", "Pass each other through a corridor", switch.switch),
        Benchmark(
            "fire-fighting-graph",
            "Put out fires along a row of houses",
            fire_fighting_graph.fire_fighting_graph,
            {"agents": 3},
        ),
        Benchmark(
            "aloha",
            "Send packets while the neighbouring islands are silent",
            aloha.aloha,
            {"agents": 3},
        ),
        Benchmark(
            "wireless-access",
            "Share access points before packets expire",
            wireless_access.wireless_access,
            {"rows": 3, "columns": 4, "users": 2},
        ),
        Benchmark(
            "sysadmin", "Reboot failing machines on a ring", sysadmin.sysadmin, {"agents": 3}
        ),
        Benchmark(
            "k-out-of-4",
            "Inspect and replace components whose failures are hidden",
            k_out_of_n.k_out_of_4,
            {"needed": 2, "components": 4, "call_out": 4, "penalty_factor": 3},
        ),
        Benchmark(
            "k-out-of-5",
            "Keep enough of five unlike components working",
            k_out_of_n.k_out_of_5,
            {"needed": 3},
        ),
        Benchmark(
            "fatigue",
            "Find and repair cracks before a structure fails",
            fatigue.fatigue,
            {"components": 5, "needed": 4, "campaign": False},
        ),
        Benchmark(
            "traffic-lights",
            "Keep cars moving through four junctions",
            traffic_lights.traffic_lights,
            {"instance": 1},
        ),
    )
}


def find(name: str) -> Benchmark:
    """The benchmark called `name`. Letter case, `-` and `_` do not matter."""
    for benchmark in BENCHMARKS.values():
        if _folded(benchmark.name) == _folded(name):
            return benchmark
    hint = suggestion(name, BENCHMARKS) or "."
    raise ModelError(
        f"unknown model {name!r}{hint} The built-in models are {', '.join(BENCHMARKS)}. "
        "A file's name needs a suffix or a folder, such as ./model"
    )


def build(name: str, params: Mapping[str, object] | None = None) -> DecPOMDP | FactoredDecPOMDP:
    """The benchmark called `name`, with `params` in place of its defaults."""
    benchmark = find(name)
    if params is not None and not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict, such as {{'agents': 3}}; got {params!r}")
    chosen = dict(benchmark.parameters)
    for key, value in (params or {}).items():
        if key not in chosen:
            raise ModelError(f"{benchmark.name} has no parameter {key!r}{_remedy(benchmark, key)}")
        chosen[key] = _checked(benchmark, key, value)
    if chosen == benchmark.parameters:
        return _default(benchmark.name)
    return _resized(benchmark.name, **chosen)


def _checked(benchmark: Benchmark, key: str, value: object) -> Parameter:
    what = f"the parameter {key!r} of {benchmark.name}"
    if key in _CHOICES:
        if isinstance(value, str) and value.upper() in _CHOICES[key]:
            return value.upper()
        raise ModelError(f"{what} must be one of {', '.join(_CHOICES[key])}; got {value!r}")
    if isinstance(benchmark.parameters[key], bool):
        if isinstance(value, bool | np.bool_):
            return bool(value)
        raise ModelError(f"{what} must be true or false; got {value!r}")
    if key in _COSTS:
        cost = finite_number(value, what)
        if cost >= 0:
            return cost
        raise ModelError(f"{what} must be 0 or more; got {value!r}")
    number = whole_number(value, what, minimum=_LEAST.get(key, 1))
    most = _MOST.get((benchmark.name, key), number)
    if number > most:
        raise ModelError(f"{what} must be from 1 to {most}; got {number}")
    return number


@functools.cache
def _default(name: str) -> DecPOMDP | FactoredDecPOMDP:
    return BENCHMARKS[name].rules(**BENCHMARKS[name].parameters)


@functools.lru_cache(maxsize=2)  # these may be large
def _resized(name: str, **parameters: Parameter) -> DecPOMDP | FactoredDecPOMDP:
    return BENCHMARKS[name].rules(**parameters)


def _folded(name: str) -> str:
    return name.casefold().replace("-", "").replace("_", "")


def _remedy(benchmark: Benchmark, key: object) -> str:
    if benchmark.parameters:
        known = f" (it has {', '.join(benchmark.parameters)})"
        return known + suggestion(str(key), benchmark.parameters)
    family = f"{benchmark.name}-n"
    return f"; use the family {family}" if family in BENCHMARKS else "; it takes none"
