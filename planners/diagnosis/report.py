"""All diagnoses of one controller, as plain data, and what they suggest."""

import contextlib
import math
from typing import Any

from decpomdp_envs import Controller, DecPOMDP, TooLargeError
from decpomdp_envs.accessors import contents_of
from decpomdp_envs.loading import Model
from planners.diagnosis.best_response import best_response
from planners.diagnosis.cross_play import EPISODES
from planners.evaluation.exact import evaluate
from planners.evaluation.long_run import NeverEnds
from planners.evaluation.monte_carlo import simulate
from planners.factored import responding
from planners.objectives.expected_return import SampledReturn
from planners.runtime.method import method_for
from planners.runtime.monitor import Monitor
from planners.runtime.result import Result
from planners.runtime.shape import Shape
from planners.runtime.task import Task, checked_jobs
from planners.runtime.value_scale import ValueScale
from planners.solving.reshaping.projection import Projector
from planners.solving.solve import solve

_SIZES = (1, 2, 4)  # of memory, that are tried where they are no more than the policy has
_NOTABLE, _NOTABLE_ERRORS = 1e-6, 3  # as a share of the value, and in standard errors
_MOSTLY = 0.9
_FEW_AGENTS = 4  # the responses of a larger team share the time and work of so many
_LEAST_SECONDS = 0.3  # of one response


def diagnosed(
    model: Model, controller: Controller, planned: Result, is_recurrent: bool = False, **run: Any
) -> dict[str, Any]:
    """`run` has the `horizon`, `average`, `time_limit` and `seed` of each search."""
    fields: dict[str, Any] = {"memory": list(controller.memory), "stderr": 0.0, "responses": []}
    fields |= {"with_memory": {}, "equilibrium": False, "most_to_gain": []}
    try:
        value, stderr = _value(model, controller, run)
    except NeverEnds as error:
        return fields | {"value": None, "gap": None, "never_finishes": error.cause}
    size = ValueScale.of(model, 1).size if isinstance(model, DecPOMDP) else abs
    rounding = _NOTABLE * size(planned.value)
    responses = _responses(model, controller, value, rounding, run)
    gaining = [
        agent
        for agent, response in enumerate(responses)
        if response["gain"] > _NOTABLE_ERRORS * response["stderr"]
    ]
    available = contents_of(controller).source_memory or max(controller.memory)
    results = _with_memory(model, controller, math.inf if is_recurrent else available, run)
    with_memory = {size: result.value for size, result in results.items()}
    # On an estimated model the error is unknown, and both values are exact on that model.
    planned_stderr = 0.0 if math.isnan(planned.stderr) else planned.stderr
    margin = rounding + _NOTABLE_ERRORS * math.hypot(stderr, planned_stderr)
    gap = gap if (gap := planned.value - value) > margin else 0.0
    reachable = value + gap if is_recurrent else with_memory.get(available, value + gap)
    enough = next((size for size in with_memory if with_memory[size] >= value - margin), available)
    missing = value + gap - reachable
    unused = reachable - with_memory.get(enough, reachable)
    return fields | {
        "value": value,
        "stderr": stderr,
        "responses": responses,
        "most_to_gain": sorted(gaining, key=lambda agent: -responses[agent]["gain"]),
        "with_memory": {str(size): best for size, best in with_memory.items()},
        "with_memory_stderr": {str(size): result.stderr for size, result in results.items()},
        "equilibrium": not gaining and all(response["proven"] for response in responses),
        "gap": gap,
        "memory_in_use": enough,
        "gap_of_unused_memory": unused * (unused > margin),
        "gap_of_missing_memory": missing * (missing > margin),
    }


def _value(model: Model, controller: Controller, run: dict[str, Any]) -> tuple[float, float]:
    if not method_for(model).is_sampled:
        return evaluate(model, controller, horizon=run["horizon"], average=run["average"]), 0.0
    found = simulate(model, controller, horizon=run["horizon"], episodes=EPISODES, seed=run["seed"])
    return found.mean, found.stderr


def _with_memory(
    model: Model, controller: Controller, available: float, run: dict[str, Any]
) -> dict[int, Result]:
    """What a search from the controller reaches with each size."""
    sizes = {*_SIZES, max(controller.memory), available}
    found, projector = {}, Projector(model, controller, run["horizon"], run["seed"])
    for size in sorted(int(own) for own in sizes if own <= min(available, _SIZES[-1])):
        with contextlib.suppress(NeverEnds, TooLargeError):
            start = projector.onto(Shape((size,) * model.num_agents))
            found[size] = solve(model, memory=size, initial=start, **run)
    return found


def _responses(
    model: Model, controller: Controller, value: float, rounding: float, run: dict[str, Any]
) -> list[dict[str, Any]]:
    """Each agent's gain, with its error and whether it is proven the most."""
    agents, share = range(model.num_agents), min(_FEW_AGENTS / model.num_agents, 1)
    if method_for(model).is_sampled:
        task = Task(
            model, run["horizon"], initial=controller, seed=run["seed"], jobs=checked_jobs(None)
        )
        responder, monitor, found = (
            responding.SampledResponder(task),
            Monitor(SampledReturn(task, None)),
            [],
        )
        for agent in agents:
            responder.respond(agent, monitor, share * responding.MOST_WORK)
            gain, stderr = responder.gain()
            found.append({"gain": gain, "stderr": stderr, "proven": False})
        return found
    if run["time_limit"] is not None and share < 1:
        run = run | {"time_limit": max(share * run["time_limit"], _LEAST_SECONDS)}
    found = [{"gain": 0.0, "stderr": 0.0, "proven": False} for _ in agents]
    for agent, own in enumerate(found):
        with contextlib.suppress(TooLargeError):  # then nothing is found
            result = best_response(model, controller, agent, **run)
            gain = result.value - value
            own |= {"gain": gain if gain > rounding else 0.0, "proven": result.settings["proven"]}
    return found


def verdict(fields: dict[str, Any], is_optimum: bool) -> str:
    """One sentence. `is_optimum` says whether the planner's value is proven to be the best."""
    if fields["value"] is None:
        return str(fields["never_finishes"])
    gap, best = fields["gap"], "the optimum" if is_optimum else "the planner's value"
    if not gap:
        return f"it reaches {best}" + ", within the error of the estimates" * bool(fields["stderr"])
    reasons, most = [], 0.0
    if fields["most_to_gain"]:
        most = fields["responses"][agent := fields["most_to_gain"][0]]["gain"]
        reasons.append(f"agent {agent} could gain {most:.4g} alone, with any memory")
    elif not fields["equilibrium"]:
        reasons.append("no agent was found to gain alone, which is not proven")
    unused, missing = fields["gap_of_unused_memory"], fields["gap_of_missing_memory"]
    if unused > (1 - _MOSTLY) * gap:
        states = f"{fields['memory_in_use']} state{'s' * (fields['memory_in_use'] > 1)}"
        reasons.append(
            f"it has memory that it does not use: {states} would do as well, and {unused:.4g} of "
            "the gap takes learning to use the rest"
        )
    if missing > (1 - _MOSTLY) * gap:
        reasons.append(f"{missing:.4g} of the gap was closed only with more memory than it has")
    elif most >= _MOSTLY * gap:
        reasons.append("more training may do")
    place = f"{'an equilibrium ' * fields['equilibrium']}{gap:.4g} below {best}"
    return "; ".join([f"it is {place}", *reasons])
