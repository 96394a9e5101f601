"""Which render modes a model has, and the frames that they give."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from decpomdp_envs.errors import InputError
from decpomdp_envs.loading import load
from decpomdp_envs.model.names import is_unnamed
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP
from decpomdp_envs.rendering import scenes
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


def render_modes(model: DecPOMDP) -> list[str]:
    """The modes in which `model` can be shown."""
    return ["ansi"] if _scene_of(model) is None else ["ansi", "rgb_array"]


class Renderer:
    """Shows moments of a model in one mode, or in none."""

    def __init__(self, model: DecPOMDP, horizon: int | float, mode: str | None) -> None:
        self._model, self._horizon, self._mode = model, horizon, mode
        self._scene = _scene_of(model)
        if mode == "rgb_array" and self._scene is None:
            raise InputError(
                f"only {', '.join(scene.builtin for scene in _SCENES)} and their variants have "
                'pictures; use render_mode="ansi" for this model'
            )
        if mode not in (None, "ansi", "rgb_array"):
            raise InputError(f'render_mode must be "ansi", "rgb_array" or None; got {mode!r}')

    def frame(self, moment: Moment) -> Any:
        """Text or an RGB array. Without a mode it warns and gives None, as Gymnasium's do."""
        if self._mode == "ansi":
            return describe(self._model, self._horizon, moment)
        if self._mode == "rgb_array" and self._scene is not None:
            return self._scene.draw(load(self._scene.builtin).states[moment.state[0]], moment)
        warnings.warn(
            'nothing to render: make the environment with render_mode="ansi" or "rgb_array"',
            stacklevel=4,
        )
        return None


def _scene_of(model: DecPOMDP) -> _Scene | None:
    """The scene whose benchmark has this model's names, whatever the model's numbers."""
    for scene in _SCENES:
        if scene.num_states == len(model.states):
            builtin = load(scene.builtin)
            if (
                set(model.actions) == set(builtin.actions)
                and set(model.observations) == set(builtin.observations)
                and (model.states == builtin.states or is_unnamed(model.states))
            ):
                return scene
    return None
