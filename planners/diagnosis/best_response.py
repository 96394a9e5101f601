"""The most that one agent can gain by changing its own rules."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import Controller, DecPOMDP, InputError, TooLargeError, limits
from decpomdp_envs.accessors import from_parts, rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.errors import is_whole, whole_number
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import ModelLike, as_tabular
from decpomdp_envs.model.tabular.parts import Parts
from decpomdp_envs.model.tabular.tables import Entries, FirstEntries
from decpomdp_envs.seeding import Stream, generator
from decpomdp_envs.sparse import entry_rows
from planners.diagnosis.part_response import respond_by_parts
from planners.factored import responding
from planners.runtime.alignment import aligned
from planners.runtime.budget import Budget
from planners.runtime.constraints import Constraints
from planners.runtime.evaluator import UNRANKED
from planners.runtime.method import method_for
from planners.runtime.monitor import Keep, Monitor
from planners.runtime.objective import as_models, checked_objective
from planners.runtime.result import Result
from planners.runtime.support import require_support
from planners.runtime.task import Task, checked_jobs
from planners.solving.registry import Planner
from planners.solving.solve import planned, solve
from planners.tabular.merging import merged_choices
from planners.tabular.responses import staged
from planners.tabular.responses.folding import Dynamics, Folder, Unfinished

# The most entries that a stage's beliefs may pass through, in each point-based try.
_ENTRIES = (1e4, 1e5, 1e6, 1e6)


def best_response(
    model: ModelLike,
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
    no response is better. Its value is never below that of `controller`. On a large team that has
    no exact values, paired episodes choose the response. Its value is then an estimate from fresh
    ones, and so are the `gain` and `gain_stderr` in its `settings`.

    Args:
        model: A model, a built-in's name or a file's path.
        controller: A controller that fits the model, or its path.
        agent: The number of the agent that responds.
        horizon: The number of decisions. None means the controller's length, or `math.inf` if it
            loops.
        time_limit: Seconds, not counting compilation.
        seed: For the search that stands in where the exact response is out of reach.
        constraints: There is no best response under limits, so any are refused.
        risk: There is no best response for the entropic value, so any but 0 is refused.
        average: As for `solve`.
    """
    models = as_models(model)
    given = as_controller(controller, models[0])
    objective = checked_objective(models, constraints, risk, average)
    require_support("best_response", objective.needs)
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
    given = task.initial
    assert given is not None
    if task.method.name == "parts":
        respond = respond_by_parts
    elif method_for(task.given_model).is_sampled:
        respond = _respond_from_samples
    else:
        respond = _respond_with_loop if task.horizon == math.inf else _respond_by_stages
        task = dataclasses.replace(task, given_model=as_tabular(task.given_model))
    planner = Planner("best response", functools.partial(respond, given, agent))
    return planned(task, planner, time_limit)


def _respond_by_stages(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    """Dynamic programming over all the agent's beliefs, or else over those that matter most."""
    dynamics = Dynamics.of(task.model, task.scale.centre)
    (team,), _ = aligned([controller], task.horizon)
    rng = generator(task.seed, Stream.PLANNER)

    def offer_response(entries: float) -> bool:
        """Return whether a response within so many entries was found and evaluated in time."""
        effort = staged.Effort(
            Budget(None), monitor.clock.out_of_time, entries, rng if entries < math.inf else None
        )
        with contextlib.suppress(Unfinished):
            layers, _ = staged.best_response(dynamics, team, agent, effort)
            sizes = (dynamics.actions[agent], dynamics.observations[agent])
            rules = merged_choices(layers, *sizes).rules()
            found = task.controller([*team[:agent], rules, *team[agent + 1 :]], None)
            value = monitor.offer(found, 0).value
            if monitor.best is not None and monitor.best.controller is found:
                team[agent] = rules
            return value > -math.inf
        return False

    monitor.log.note(proven=False)
    offer_response(_ENTRIES[0])  # it is quick, and there may be no time for more
    monitor.optimal = offer_response(math.inf)
    monitor.log.note(proven=monitor.optimal)
    if not monitor.optimal:
        for entries in _ENTRIES[1:]:
            offer_response(entries)


def _respond_from_samples(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    responder = responding.SampledResponder(task)
    monitor.log.note(proven=False)
    found = responder.respond(agent, monitor, task.effort * responding.MOST_WORK)
    gain, stderr = responder.gain()
    monitor.log.note(gain=gain, gain_stderr=stderr)
    monitor.offer(found, 0, keep=Keep.AS_RESULT, rank=UNRANKED)


def _respond_with_loop(controller: Controller, agent: int, task: Task, monitor: Monitor) -> None:
    """Plan for the agent alone, in the model that has its teammates in the hidden state."""
    limit = monitor.clock.limit and max(monitor.clock.left(), 1e-3)
    alone = solve(
        _pomdp_of(task.model, controller, agent),
        math.inf,
        seed=task.seed,
        time_limit=limit,
        options={"effort": task.effort},
        **task.objective.keywords,
    )
    ((rules,), team), loop_to = aligned([alone.controller, controller], math.inf)
    monitor.clock.limit = None  # the search has had its time, and its answer must be evaluated
    if alone.stopped == "time_limit":
        monitor.clock.timed_out = True
    monitor.offer(task.controller([*team[:agent], rules, *team[agent + 1 :]], loop_to), 0)
    monitor.optimal = alone.optimal
    monitor.log.note(proven=alone.optimal)


def _pomdp_of(model: DecPOMDP, controller: Controller, agent: int) -> DecPOMDP:
    """The POMDP that the agent faces while its teammates follow the controller.

    A hidden state of it is a stage of the controller with a key of `Folder`, which stands for the
    model's state and the teammates' memories. The keys of each stage are collected by going round
    the controller's loop until a stage gains no new one.
    """
    team: Sequence[AgentRules] = rules_of(controller)
    following = [stage_at(controller, stage + 1) for stage in range(controller.stages)]
    try:
        folder = Folder(Dynamics.of(model, 0.0), team, agent, limits.MAX_ENTRIES)
        start = folder.start()
        keys = [start.next_keys[:0]] * controller.stages
        keys[0] = start.next_keys
        stage = 0
        while True:
            later = following[stage]
            found = folder.stage(keys[stage], later, keys[later]).next_keys
            if found.size == keys[later].size:
                break
            keys[later] = found
            stage = later
    except Unfinished:
        raise TooLargeError(
            "the teammates have too many combinations of memory for a best response over an "
            "infinite horizon; give a finite one"
        ) from None
    *offsets, total = np.cumsum([0, *map(len, keys)]).tolist()
    entries_by_stage = []
    for stage, later in enumerate(following):
        step = folder.stage(keys[stage], later, keys[later])
        key, action = np.divmod(entry_rows(step.row_start), team[agent].actions)
        columns = (step.following + offsets[later], step.observation, step.probability)
        rows = action * total + key + offsets[stage]
        entries_by_stage.append((rows, *columns, step.reward[key, action]))
    states = np.concatenate(keys) % len(model.states)
    return from_parts(
        Parts(
            total,
            [model.actions[agent]],
            [model.observations[agent]],
            Entries(*map(np.concatenate, zip(*entries_by_stage, strict=True))),
            FirstEntries(start.following, start.observation[:, None], start.probability),
            None if model.terminal is None else model.terminal[states],
        ),
        model.discount,
    )
