"""A controller with less memory that behaves nearly the same, as a start for planning."""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from decpomdp_envs import Controller
from decpomdp_envs.accessors import rules_of, stage_at
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import as_controller
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.errors import InputError
from decpomdp_envs.files import PathLike
from decpomdp_envs.loading import Model, ModelLike
from decpomdp_envs.sparse import Floats, Ints, entry_rows
from planners.evaluation.forbidden import require_allowed
from planners.evaluation.monte_carlo import batches
from planners.runtime.objective import as_models, checked_objective
from planners.runtime.result import Result
from planners.runtime.task import checked_groups, checked_memory
from planners.solving.solve import solve

_EPISODES, _LAPS = 2000, 5


def compress(
    model: ModelLike | Sequence[ModelLike],
    controller: Controller | PathLike,
    memory: int | Sequence[int] = 2,
    *,
    horizon: int | float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    shared: bool | Sequence[Sequence[int]] = False,
    constraints: Mapping[str, float] | None = None,
    risk: float = 0.0,
    average: bool = False,
) -> Result:
    """Return the best controller with this much memory, by a search that starts from it.

    Memory states that act alike are merged until few enough are left, and `solve` goes on from
    there. So the result may be better than `controller`, and need not resemble it. A controller
    does not record what it was planned for, so give its objective and its sharing again.

    Args:
        model: A model, a built-in's name or a file's path. For a list, the worst case counts.
        controller: A controller that fits the model, or its path.
        memory: The most memory states per agent: one size, or one for each agent.
        horizon: The number of decisions. None means the controller's length, or `math.inf` if it
            loops.
        time_limit: Seconds for the search, not counting compilation.
        seed: As for `solve`.
        shared: As for `solve`. Each group starts from the rules of its first agent.
        constraints: As for `solve`.
        risk: As for `solve`.
        average: As for `solve`.
    """
    first, *_ = models = as_models(model)
    controller = as_controller(controller)
    objective = checked_objective(models, constraints, risk, average)
    decisions = objective.horizon_of(controller, first, horizon)
    if (sizes := checked_memory(memory, first.num_agents)) is None:
        raise InputError("compress needs the memory size to reach, such as memory=2")
    groups = checked_groups(shared, first, sizes)
    require_allowed(first, controller, decisions)
    _note_what_is_not_kept(first, controller, bool(groups), constraints is not None)
    return solve(
        models,
        decisions,
        memory=sizes,
        initial=merged(first, controller, sizes, decisions, seed, groups),
        seed=seed,
        time_limit=time_limit,
        shared=groups,
        **objective.keywords,
    )


def _note_what_is_not_kept(
    model: Model, controller: Controller, is_shared: bool, has_limits: bool
) -> None:
    note = logging.getLogger("planners").warning
    if not is_shared and len(set(map(id, rules_of(controller)))) < controller.num_agents:
        note("Note: some agents share their rules, which compress keeps only if given `shared`.")
    if model.metrics and not has_limits:
        note(
            "Note: compress keeps limits on the model's metrics only if given `constraints`. "
            "Give {} if there are none."
        )


def merged(
    model: Model,
    controller: Controller,
    sizes: Sequence[int],
    horizon: int | float,
    seed: int,
    groups: Sequence[Sequence[int]] = (),
) -> Controller:
    """The controller with each agent's memory states merged into at most its size."""
    team = rules_of(controller)
    decisions = int(
        min(horizon, _LAPS * controller.stages if controller.loop_to is not None else math.inf)
    )
    visits = [np.full(own.row_start.size - 1, 1e-9) for own in team]
    for _, steps in batches(model, controller, decisions, _EPISODES, seed):
        for decision, (seen, held, *_, ended) in enumerate(steps):
            for rules, counted, *case in zip(team, visits, seen, held, strict=True):
                np.add.at(counted, rules.row(stage_at(controller, decision), *case), ~ended)
    smaller = [
        rules if rules.memory <= size else _merged(rules, counted, size, controller.loop_to)
        for rules, counted, size in zip(team, visits, sizes, strict=True)
    ]
    for leader, *others in groups:
        for agent in others:
            smaller[agent] = smaller[leader]
    return within_masks(Controller(smaller, controller.loop_to, model), model)


def _merged(rules: AgentRules, visits: Floats, size: int, loop_to: int | None) -> AgentRules:
    """From the last stage back, group the states by their actions and their next states' groups."""
    rows, shape = entry_rows(rules.row_start), (rules.stages, rules.observations + 1, rules.memory)
    stage, seen, held = np.unravel_index(rows, shape)
    later = np.where(
        stage + 1 < rules.stages, stage + 1, rules.stages if loop_to is None else loop_to
    )
    groups, ends = (
        np.zeros((rules.stages + 1, rules.memory), np.int64),
        np.searchsorted(stage, np.arange(rules.stages + 1)),
    )
    mass = visits.reshape(shape)
    for _ in range(1 if loop_to is None else _LAPS):
        for t in reversed(range(rules.stages)):
            own = slice(ends[t], ends[t + 1])
            choice = rules.action[own] * size + groups[later[own], rules.next_memory[own]]
            weights = rules.probability[own] * np.sqrt(mass[t].sum(axis=1))[seen[own]]
            columns = seen[own] * rules.actions * size + choice
            behaviour = scipy.sparse.csr_array(
                (weights, (held[own], columns)), (rules.memory, columns.max() + 1)
            )
            groups[t] = _grouped(behaviour, mass[t].sum(axis=0), size, 0 if t == 0 else None)
    places = np.ravel_multi_index((stage, seen, groups[stage, held]), (*shape[:2], size))
    weights, count = rules.probability * visits[rows], math.prod(shape[:2]) * size
    totals = np.bincount(places, weights, count)
    unused = np.flatnonzero(totals == 0)
    return AgentRules.from_entries(
        (rules.stages, rules.observations, size, rules.actions),
        np.append(places, unused),
        np.append(rules.action, 0 * unused),
        np.append(groups[later, rules.next_memory], 0 * unused),
        np.append(weights / totals[places], np.ones(unused.size)),
    )


def _grouped(behaviour: scipy.sparse.csr_array, mass: Floats, size: int, first: int | None) -> Ints:
    """Each row's nearest centre. The next centre is the row that is served worst, by its mass."""
    norms, distances = behaviour.multiply(behaviour).sum(axis=1), list[Floats]()
    centre = int(mass.argmax()) if first is None else first
    for _ in range(size):
        products = behaviour @ behaviour[[centre]].toarray().ravel()
        distances.append((norms + norms[centre] - 2 * products).round(12))
        centre = int((mass * np.min(distances, axis=0)).argmax())
    return np.argmin(distances, axis=0)
