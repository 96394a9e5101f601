"""The most that one agent can gain by changing its own rules."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence

from decpomdp_envs import Controller, InputError
from decpomdp_envs.accessors import rules_of
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.errors import is_whole, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike
from decpomdp_envs.seeding import Stream, generator
from planners.diagnosis.part_response import respond_by_parts
from planners.diagnosis.response_model import pomdp_of
from planners.factored import responding
from planners.objectives.choice import evaluator_for
from planners.objectives.criteria import Criteria
from planners.runtime.alignment import aligned
from planners.runtime.budget import Budget
from planners.runtime.constraints import Constraints
from planners.runtime.evaluator import NO_RANK, UNRANKED
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.objective import as_models, checked_objective
from planners.runtime.result import Result
from planners.runtime.shape import FixedTeam, Shape
from planners.runtime.task import Task, checked_jobs
from planners.runtime.value_scale import total_weight
from planners.solving import auto
from planners.solving.registry import Planner
from planners.solving.solve import planned
from planners.tabular.merging import merged_choices
from planners.tabular.responses import staged
from planners.tabular.responses.folding import Dynamics, Unfinished
from planners.tradeoffs.rounds import search_tradeoffs

# The most entries that a stage's beliefs may pass through, in each point-based try.
_ENTRIES = (1e4, 1e5, 1e6, 1e6)
_ROUNDINGS = 1e3  # by which an entropic value may differ from what the response promised


def best_response(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    agent: int = 0,
    *,
    horizon: int | float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    constraints: Constraints | None = None,
    risk: float = 0.0,
    average: bool = False,
) -> Result:
    """Return the best controller that differs from this one only in the rules of `agent`.

    The agent may use any amount of memory. The result's `optimal` says whether it is proven that
    no response is better. Its value is never below that of `controller`, if that keeps the
    constraints. On a large team that has no exact values, paired episodes choose the response. Its
    value is then an estimate from fresh ones. So are the `gain` and `gain_stderr` that its
    `settings` have where there is one model and no limit.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controller: A controller that fits the model, or its path.
        agent: The number of the agent that responds.
        horizon: The number of decisions. None means the controller's length, or `math.inf` if it
            loops.
        time_limit: Seconds, not counting compilation.
        seed: For the search that stands in where the exact response is out of reach.
        constraints: As for `solve`.
        risk: As for `solve`.
        average: As for `solve`.

    Raises:
        Infeasible: If no response was found that keeps the constraints.
    """
    models = as_models(model)
    given = as_controller(controller, models[0])
    objective = checked_objective(models, constraints, risk, average)
    model = models[0]
    agents = model.num_agents
    if not is_whole(agent) or not 0 <= agent < agents:
        raise InputError(f"agent must be a number from 0 to {agents - 1}; got {agent!r}")
    decisions = objective.horizon_of(given, model, horizon)
    seed = whole_number(seed, "the seed", minimum=0)
    task = Task(
        model, decisions, objective=objective, initial=given, seed=seed, jobs=checked_jobs(None)
    )
    return responded(task, int(agent), time_limit)


def responded(task: Task, agent: int, time_limit: float | None = None) -> Result:
    """The best response of one agent to its teammates in the task's initial controller."""
    assert task.initial is not None
    # The teammates may come to meet observations at which their rules break a mask.
    team = within_masks(task.initial, task.given_model)
    task = task.reshaped(fixed_team=FixedTeam(team, agent))
    return planned(task, Planner("best response", _respond), time_limit)


def _respond(task: Task, monitor: Monitor) -> None:
    """Respond to weighted sums of the criteria if there are several, as `solve` plans for them."""
    monitor.log.note(proven=False)
    evaluator = monitor.evaluator
    is_one_return = not (task.objective.constraints or task.objective.models)
    if not isinstance(evaluator, Criteria) or (is_one_return and task.method.has_tables):
        _respond_for_one_return(task, monitor)
    else:
        search_tradeoffs(task, monitor, evaluator, _respond_for_one_return)
    monitor.log.note(proven=bool(monitor.optimal))


def _respond_for_one_return(task: Task, monitor: Monitor) -> None:
    assert task.shape.fixed_team is not None
    if task.method.is_sampled:
        respond = _respond_from_samples
    elif not task.method.has_tables:
        respond = respond_by_parts
    else:
        respond = _respond_with_loop if task.horizon == math.inf else _respond_by_stages
    respond(*task.shape.fixed_team, task, monitor)


def _respond_by_stages(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    """Dynamic programming over all the agent's beliefs, or else over those that matter most."""
    risk = task.objective.risk
    dynamics = Dynamics.of(task.model, task.scale.centre, risk)
    weight = total_weight(dynamics.discount, task.horizon)
    (team,), _ = aligned([controller], task.horizon)
    rng = generator(task.seed, Stream.PLANNER)

    def offer_response(entries: float) -> bool:
        """Return whether a response within so many entries was found, and its value confirmed."""
        effort = staged.Effort(
            Budget(None), monitor.clock.out_of_time, entries, rng if entries < math.inf else None
        )
        usual_reward = monitor.best.value / weight - task.scale.centre if monitor.best else 0.0
        with contextlib.suppress(Unfinished):
            centred = dynamics._replace(usual_reward=usual_reward)
            layers, promised = staged.best_response(centred, team, agent, effort)
            sizes = (dynamics.actions[agent], dynamics.observations[agent])
            rules = merged_choices(layers, *sizes).rules()
            found = task.controller({agent: rules}, None)
            value = monitor.offer(found, 0).value
            if monitor.best is not None and monitor.best.controller is found:
                team[agent] = rules
            # Under a strong risk the utilities may lose their digits, and then prove nothing.
            error = abs(promised + weight * task.scale.centre - value)
            is_accurate = not risk or error <= _ROUNDINGS * task.scale.rounding(value)
            return value > -math.inf and is_accurate
        return False

    offer_response(_ENTRIES[0])  # it is quick, and there may be no time for more
    monitor.optimal = offer_response(math.inf)
    if not monitor.optimal:
        for entries in _ENTRIES[1:]:
            offer_response(entries)


def _respond_from_samples(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    responder = responding.SampledResponder(dataclasses.replace(task, initial=controller))
    found = responder.respond(agent, monitor, task.effort * responding.MOST_WORK)
    gain, stderr = responder.gain()
    monitor.log.note(gain=gain, gain_stderr=stderr)
    monitor.offer(found, 0, keep=Keep.AS_RESULT, rank=UNRANKED)


def _respond_with_loop(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    """Plan for the agent alone, in the model that has its teammates in the hidden state."""
    pomdp = pomdp_of(task.model, controller, agent)
    alone = dataclasses.replace(task, given_model=pomdp, shape=Shape(), initial=None)
    limit = monitor.clock.limit and max(monitor.clock.left(), 1e-3)
    inner = monitor.nested(limit, evaluator=evaluator_for(alone))
    auto.plan(alone, inner)
    monitor.clock.timed_out |= inner.clock.timed_out
    monitor.clock.limit = None  # the search has had its time, and its answer must be evaluated
    if inner.best is not None:
        (rules,) = rules_of(inner.best.controller)
        rank = monitor.offer(task.controller({agent: rules}, inner.best.controller.loop_to), 0)
        monitor.optimal = inner.optimal and rank != NO_RANK
