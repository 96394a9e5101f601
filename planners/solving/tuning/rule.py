"""A written rule whose parameters are still open."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from decpomdp_envs import Controller, InputError
from decpomdp_envs.errors import suggestion, whole_number
from decpomdp_envs.loading import Model
from planners.solving.tuning.grid import Grid, Parameters, parameters_text

_ACT = ("agent", "stage", "observation", "memory")
_REMEMBER = (*_ACT, "action")


class RuleFamily:
    """Makes the controller of each point of a grid. Each function gets the parameters it takes.

    Args:
        period: As for `tune`. With None, the controllers have a stage for each decision.
    """

    def __init__(
        self,
        model: Model,
        grid: Grid,
        act: Callable[..., Any],
        remember: Callable[..., Any] | None,
        period: int | None,
        horizon: int | float,
    ) -> None:
        self._model = model
        self._by_group = grid.by_group
        self._act = act
        self._remember = remember
        self._length: dict[str, Any] = {"horizon": horizon}
        if period is not None:
            self._length = {"period": whole_number(period, "the period")}
        names = list(dict.fromkeys(axis.parameter for axis in grid.axes))
        self._for_act = _taken_by(act, "act", _ACT, names)
        self._for_remember = []
        if remember is not None:
            self._for_remember = _taken_by(remember, "remember", _REMEMBER, names)
        for name in names:
            if name not in self._for_act + self._for_remember:
                hint = suggestion(name, _keywords_of(act, _ACT) or ()) or (
                    f"; add it to the arguments after ({', '.join(_ACT)}), or drop it"
                )
                raise InputError(f"the grid has {name!r}, which the rule does not take{hint}")

    def controller(self, parameters: Parameters) -> Controller:
        """The controller that follows the rule with these parameters."""
        act = self._bound(self._act, self._for_act, parameters)
        remember = self._remember and self._bound(self._remember, self._for_remember, parameters)
        try:
            return Controller.from_rule(self._model, act, remember, **self._length)
        except InputError as error:
            raise type(error)(f"with {parameters_text(parameters)}: {error}") from error.__cause__

    def _bound(
        self, function: Callable[..., Any], names: Sequence[str], parameters: Parameters
    ) -> Callable[..., Any]:
        common = {name: parameters[name] for name in names if name not in self._by_group}
        by_agent = {name: parameters[name] for name in names if name in self._by_group}

        def bound(agent: int, *situation: Any) -> Any:
            of_agent = {name: values[agent] for name, values in by_agent.items()}
            return function(agent, *situation, **common, **of_agent)

        return bound


def _taken_by(function: Any, title: str, leading: Sequence[str], names: list[str]) -> list[str]:
    """Those of the grid's names that the function takes. It may need no others."""
    form = f"({', '.join(leading)}, **parameters)"
    if not callable(function):
        raise InputError(f"{title} must be a function of {form}; got {function!r:.80}")
    keywords = _keywords_of(function, leading)
    taken = names if keywords is None else [name for name in names if name in keywords]
    try:
        inspect.signature(function).bind(*leading, **dict.fromkeys(taken))
    except ValueError:  # it has no signature to check
        pass
    except TypeError as error:
        raise InputError(
            f"{title} cannot be called with the grid's {', '.join(map(repr, names))}: {error}; it "
            f"must be a function of {form}, and each parameter needs values or a default"
        ) from None
    return taken


def _keywords_of(function: Any, leading: Sequence[str]) -> list[str] | None:
    """The names that may follow the leading arguments, or None if any may."""
    try:
        declared = list(inspect.signature(function).parameters.values())
    except ValueError:
        return None
    if any(argument.kind is argument.VAR_KEYWORD for argument in declared):
        return None
    return [
        argument.name
        for place, argument in enumerate(declared)
        if argument.kind is argument.KEYWORD_ONLY
        or (argument.kind is argument.POSITIONAL_OR_KEYWORD and place >= len(leading))
    ]
