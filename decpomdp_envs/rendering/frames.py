"""Which render modes a model has, and the frames that they give."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from decpomdp_envs.errors import InputError
from decpomdp_envs.loading import Model, as_tabular
from decpomdp_envs.model.names import Names, is_unnamed
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.rendering import maintenance_scenes, scenes, team_scenes, traffic_scene
from decpomdp_envs.rendering.canvas import Picture
from decpomdp_envs.rendering.moment import Moment
from decpomdp_envs.rendering.words import describe


class _Scene(NamedTuple):
    builtin: str
    num_states: int  # spares building a benchmark that cannot match
    draw: Callable[[str, Moment], Picture]


_SCENES = (
    _Scene("dectiger", 2, scenes.dectiger),
    _Scene("box-pushing", 100, scenes.box_pushing),
    _Scene("mars-rovers", 256, scenes.mars_rovers),
    _Scene("grid-small", 16, scenes.grid_small),
    _Scene("grid-3x3", 81, scenes.grid_corners),
)


class _TeamScene(NamedTuple):
    builtin: str
    variables: Names  # each agent has these, numbered
    extra: int  # how many more there are than agents
    values: set[int]  # how many the variables have
    draw: Callable[[Moment], Picture]


_TEAM_SCENES = (
    _TeamScene("fire-fighting-graph", ("fire",), 1, {3}, team_scenes.fire_fighting),
    _TeamScene("aloha", ("backlog",), 0, {3}, team_scenes.aloha),
    _TeamScene("wireless-access", ("queue",), 0, {4}, team_scenes.wireless_access),
    _TeamScene("sysadmin", ("status", "load"), 0, {3}, team_scenes.sysadmin),
    _TeamScene("k-out-of-4", ("condition",), 0, {3}, maintenance_scenes.k_out_of_4),
    _TeamScene("k-out-of-5", ("condition",), 0, {4}, maintenance_scenes.k_out_of_5),
    _TeamScene("fatigue", ("crack", "age"), 0, {30, 31}, maintenance_scenes.fatigue),
)


def render_modes(model: Model) -> list[str]:
    """The modes in which `model` can be shown."""
    return ["ansi"] if _drawing_of(model) is None else ["ansi", "rgb_array"]


class Renderer:
    """Shows moments of a model in one mode, or in none."""

    def __init__(self, model: Model, horizon: int | float, mode: str | None) -> None:
        self._model = model
        self._horizon = horizon
        self._mode = mode
        self._draw = _drawing_of(model)
        if mode == "rgb_array" and self._draw is None:
            names = ", ".join(
                [scene.builtin for scene in _SCENES] + [scene.builtin for scene in _TEAM_SCENES]
            )
            raise InputError(
                f"only {names}, traffic-lights and their variants have "
                'pictures; use render_mode="ansi" for this model'
            )
        if mode not in (None, "ansi", "rgb_array"):
            raise InputError(f'render_mode must be "ansi", "rgb_array" or None; got {mode!r}')

    def frame(self, moment: Moment) -> Any:
        """Text or an RGB array. Without a mode it warns and gives None, as Gymnasium's do."""
        if self._mode == "ansi":
            return describe(self._model, self._horizon, moment)
        if self._mode == "rgb_array" and self._draw is not None:
            return self._draw(moment)
        warnings.warn(
            'nothing to render: make the environment with render_mode="ansi" or "rgb_array"',
            stacklevel=4,
        )
        return None


def _drawing_of(model: Model) -> Callable[[Moment], Picture] | None:
    """The scene of the benchmark that has this model's names, whatever the model's numbers."""
    if isinstance(model, DecPOMDP):
        return _tabular_drawing(model)
    for scene in _TEAM_SCENES:
        variables = [
            f"{name}{k}" for k in range(model.num_agents + scene.extra) for name in scene.variables
        ]
        if list(model.variables) == variables and set(map(len, model.values)) == scene.values:
            return scene.draw
    return traffic_scene.junctions if traffic_scene.fits(model) else None


def _tabular_drawing(model: DecPOMDP) -> Callable[[Moment], Picture] | None:
    for scene in _SCENES:
        if scene.num_states == len(model.states):
            builtin = as_tabular(scene.builtin)
            if (
                set(model.actions) == set(builtin.actions)
                and set(model.observations) == set(builtin.observations)
                and (model.states == builtin.states or is_unnamed(model.states))
            ):
                return functools.partial(_draw_state, scene.draw, builtin.states)
    return None


def _draw_state(draw: Callable[[str, Moment], Picture], states: Names, moment: Moment) -> Picture:
    return draw(states[moment.state[0]], moment)
