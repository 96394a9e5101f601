"""What is to be maximised: the checked arguments that `solve`, `evaluate` and `bound` share."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from decpomdp_envs import Controller, InputError, load
from decpomdp_envs.accessors import contents_of, described, has_first_observations, horizon_on
from decpomdp_envs.controllers.requirements import Requirements
from decpomdp_envs.errors import finite_number
from decpomdp_envs.loading import Model, ModelLike, as_model
from decpomdp_envs.model.names import pair_by_position
from decpomdp_envs.model.protocols import Team, horizon_for, step_limit_of
from decpomdp_envs.model.tabular.metrics import require_known
from planners.runtime.constraints import Constraints, Limit, checked_constraints, limits_of
from planners.runtime.support import Need

Measure = Literal["mean", "entropic", "average"]


@dataclasses.dataclass(frozen=True)
class Objective:
    """A measure of the rewards, on one model or the worst of several, within limits on metrics."""

    constraints: Constraints = dataclasses.field(default_factory=dict)
    risk: float = 0.0
    average: bool = False
    models: tuple[Model, ...] = ()  # two or more, of which the worst counts

    @property
    def measure(self) -> Measure:
        """The mean or the entropic value of the return, or the average reward per decision."""
        if self.average:
            return "average"
        return "entropic" if self.risk else "mean"

    @property
    def limits(self) -> list[Limit]:
        """The ends of the constraints, each of which must hold in every model."""
        return limits_of(self.constraints)

    @property
    def needs(self) -> list[Need]:
        """What a method must support for this objective. The mean return needs nothing."""
        is_asked = {
            Need.CONSTRAINTS: bool(self.constraints),
            Need.RISK_AVERSE: self.risk < 0,
            Need.RISK_SEEKING: self.risk > 0,
            Need.AVERAGE: self.average,
            Need.WORST_CASE: bool(self.models),
        }
        return [need for need in is_asked if is_asked[need]]

    def needs_over(self, model: Model, horizon: int | float) -> list[Need]:
        """The `needs`, and those that the horizon adds."""
        needs = self.needs
        if is_open_ended(model, horizon) and not self.average:
            needs.append(Need.NO_DISCOUNT)
        if horizon == math.inf:
            needs.append(Need.INFINITE_HORIZON)
        return needs

    @property
    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `solve` that are set, as plain JSON data."""
        given = {"constraints": dict(self.constraints), "risk": self.risk, "average": self.average}
        return {name: value for name, value in given.items() if value}

    def recorded_in(self, controller: Controller, horizon: int | float) -> Controller:
        """The controller, with the record that it was planned for this objective."""
        record = Requirements.from_json(self.keywords)._replace(models=len(self.models) or 1)
        if self.needs and controller.loop_to is not None and horizon < math.inf:
            record = record._replace(horizon=int(horizon))  # a limit holds over that horizon only
        if contents_of(controller).objective == record:
            return controller
        return described(controller, objective=record)

    def checked_horizon(self, model: Model, horizon: object) -> int | float:
        """The horizon, if the objective has a meaning over it."""
        if self.average:
            if horizon != math.inf:
                raise InputError(
                    f"average needs an infinite horizon; got {horizon!r}. Give inf, or divide the "
                    "value of a finite horizon by its length"
                )
            return math.inf
        checked = min(horizon_for(member, horizon) for member in self.models or [model])
        if self.risk and is_open_ended(model, checked):
            raise InputError(
                "risk does not combine with an infinite horizon that has no discount, where the "
                "entropic value may be infinite; give a finite horizon, or a discount below 1"
            )
        return checked

    def horizon_of(self, controller: Controller, model: Model, horizon: object) -> int | float:
        """Check that the controller fits `model` and lasts for `horizon`; None means its own."""
        if not self.average:
            return self.checked_horizon(model, horizon_on(controller, model, horizon))
        _require_no_end(model)
        horizon = self.checked_horizon(model, math.inf if horizon is None else horizon)
        return horizon_on(controller, load(model, discount=0.0), horizon)


MEAN_RETURN = Objective()


def checked_objective(
    models: Sequence[Model], constraints: object, risk: object, average: object
) -> Objective:
    """Refuse a bad argument, and a combination that has no meaning here."""
    if not isinstance(average, bool | np.bool_):
        raise InputError(f"average must be true or false; got {average!r}")
    several = tuple(models) if len(models) > 1 else ()
    objective = Objective(
        checked_constraints(constraints), finite_number(risk, "risk"), bool(average), several
    )
    if objective.risk and objective.average:
        raise InputError(
            "risk and average cannot be combined, since risk is a matter of the whole return, "
            "which has no end there; keep one of them"
        )
    for model in models:
        for name in objective.constraints:
            require_known(name, model.metrics)
        if average:
            _require_no_end(model)
    for number, other in enumerate(models[1:], 1):
        _require_same_team(models[0], other, number)
    return objective


def as_models(given: ModelLike | Sequence[ModelLike]) -> list[Model]:
    """One model or a list of them, as a list."""
    if not isinstance(given, list | tuple):
        return [as_model(given)]  # type: ignore[arg-type]
    if not given:
        raise InputError("the list of models is empty; give at least one")
    return list(map(as_model, given))


def is_open_ended(team: Team, horizon: int | float) -> bool:
    """Whether only a terminal state, and neither a horizon nor a discount, bounds the return."""
    return horizon == math.inf and team.discount == 1


def _require_no_end(model: Model) -> None:
    if model.has_terminal_states:
        raise InputError(
            "average does not combine with terminal states, after which nothing is earned; drop "
            "average, or let the model start again in place of ending"
        )
    if (limit := step_limit_of(model)) is not None:
        raise InputError(
            f"the environment ends every episode after {limit} steps, so there is no long run to "
            "average over; drop average, and plan for that horizon"
        )


def _require_same_team(first: Model, other: Model, number: int) -> None:
    def differ(what: str) -> InputError:
        return InputError(
            f"models 0 and {number} of the list differ in their {what}; one controller must serve "
            "in all, so give them the same agents, actions, observations, masks and discount"
        )

    if first.num_agents != other.num_agents:
        raise differ("number of agents")
    for what in ("actions", "observations"):
        pairs = zip(getattr(first, what), getattr(other, what), strict=True)
        for agent, (ours, theirs) in enumerate(pairs):
            if len(ours) != len(theirs) or not pair_by_position(ours, theirs):
                raise differ(f"{what} of agent {agent}")
    masks = [[mask.tolist() for mask in model.allowed or ()] for model in (first, other)]
    if masks[0] != masks[1]:
        raise differ("action masks")
    if has_first_observations(first) != has_first_observations(other):
        raise differ("first observations, which only one has")
    if first.discount != other.discount:
        raise differ("discount")
