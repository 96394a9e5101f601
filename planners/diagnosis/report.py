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
from planners.objectives.choice import evaluator_for
from planners.objectives.expected_return import SampledReturn
from planners.runtime.evaluator import Score
from planners.runtime.method import method_for
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective
from planners.runtime.result import NotKept, Result
from planners.runtime.shape import Shape
from planners.runtime.task import Task, checked_jobs
from planners.runtime.value_scale import ValueScale
from planners.solving.reshaping.projection import Projector
from planners.solving.solve import solve

_SIZES = (1, 2, 4)  # the memory sizes that are tried, as far as the policy has so much
# A difference of values is notable if it exceeds rounding and the error of any estimate.
_NOTABLE_SHARE = 1e-6  # of the value
_NOTABLE_ERRORS = 3  # standard errors
_MOSTLY = 0.9  # the share of a gap that counts as most of it
_FEW_AGENTS = 4  # the responses of a larger team share the time and work of so many
_LEAST_SECONDS = 0.3  # of one response


def diagnosed(
    model: Model,
    objective: Objective,
    controller: Controller,
    planned: Result,
    is_recurrent: bool = False,
    **run: Any,
) -> dict[str, Any]:
    """Explain the gap between a controller's value and that of the `planned` result.

    `run` has the `horizon`, `time_limit` and `seed` of each search.
    """
    fields: dict[str, Any] = {"memory": list(controller.memory), "stderr": 0.0, "responses": []}
    fields |= {"with_memory": {}, "equilibrium": False, "most_to_gain": []}
    try:
        score = _score(model, objective, controller, run)
    except NeverEnds as error:
        return fields | {"value": None, "gap": None, "never_finishes": error.cause}
    value, stderr = score.value, score.stderr
    if score.broken:  # such a value says nothing beside those of plans that keep the limits
        return fields | {"value": value, "stderr": stderr, "gap": None, "broken": score.broken}
    size = ValueScale.of(model, 1).size if isinstance(model, DecPOMDP) else abs
    rounding = _NOTABLE_SHARE * size(planned.value)
    responses = _responses(model, objective, controller, score, rounding, run)
    gaining = [
        agent
        for agent, response in enumerate(responses)
        if response["gain"] > _NOTABLE_ERRORS * response["stderr"]
    ]
    available = contents_of(controller).source_memory or max(controller.memory)
    most_memory = math.inf if is_recurrent else available
    results = _with_memory(model, objective, controller, most_memory, run)
    with_memory = {size: result.value for size, result in results.items()}
    # On an estimated model the error is unknown, and both values are exact on that model.
    planned_stderr = 0.0 if math.isnan(planned.stderr) else planned.stderr
    margin = rounding + _NOTABLE_ERRORS * math.hypot(stderr, planned_stderr)

    def if_notable(difference: float) -> float:
        return difference if difference > margin else 0.0

    # Three values split the gap: the best with the least memory that matches the controller, the
    # best with all the memory that it has, and the planner's, which may use any amount.
    gap = if_notable(planned.value - value)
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
        "gap_of_unused_memory": if_notable(unused),
        "gap_of_missing_memory": if_notable(missing),
    }


def _score(
    model: Model, objective: Objective, controller: Controller, run: dict[str, Any]
) -> Score:
    """The controller's value and the limits that it breaks. Only sampling gives it an error."""
    horizon = run["horizon"]
    is_sampled = method_for(model, objective).is_sampled
    if not is_sampled:  # unlike an evaluator, `evaluate` says why a controller has no value
        value = evaluate(
            objective.models or model,
            controller,
            horizon=horizon,
            risk=objective.risk,
            average=objective.average,
        )
        if not objective.constraints:
            return Score(value, 0.0, estimated=False)
    elif not objective.needs:
        found = simulate(model, controller, horizon=horizon, episodes=EPISODES, seed=run["seed"])
        return Score(found.mean, found.stderr, estimated=True)
    evaluator = evaluator_for(Task(model, horizon, objective=objective, seed=run["seed"]))
    score = evaluator.score(controller, evaluator.rank(controller).value, final=True)
    return score if is_sampled else score._replace(stderr=0.0)


def _with_memory(
    model: Model,
    objective: Objective,
    controller: Controller,
    available: float,
    run: dict[str, Any],
) -> dict[int, Result]:
    """The result of a search from the controller, for each memory size."""
    sizes = {*_SIZES, max(controller.memory), available}
    found = {}
    projector = Projector(model, controller, run["horizon"], run["seed"])
    for size in sorted(int(size) for size in sizes if size <= min(available, _SIZES[-1])):
        with contextlib.suppress(NeverEnds, NotKept, TooLargeError):
            start = projector.onto(Shape((size,) * model.num_agents))
            found[size] = solve(
                objective.models or model, memory=size, initial=start, **objective.keywords, **run
            )
    return found


def _responses(
    model: Model,
    objective: Objective,
    controller: Controller,
    score: Score,
    rounding: float,
    run: dict[str, Any],
) -> list[dict[str, Any]]:
    """Each agent's gain from a best response, its error, and whether it is proven the most."""
    share = min(_FEW_AGENTS / model.num_agents, 1)
    if method_for(model).is_sampled and not objective.needs:
        return _sampled_responses(model, controller, share, run)
    if run["time_limit"] is not None and share < 1:
        run = run | {"time_limit": max(share * run["time_limit"], _LEAST_SECONDS)}
    responses = []
    for agent in range(model.num_agents):
        response = {"gain": 0.0, "stderr": 0.0, "proven": False}
        with contextlib.suppress(NotKept, TooLargeError):  # then nothing is found
            result = best_response(
                objective.models or model, controller, agent, **objective.keywords, **run
            )
            gain = result.value - score.value
            if score.stderr:
                response["stderr"] = math.hypot(score.stderr, result.stderr)
            response["gain"] = gain if gain > rounding else 0.0
            response["proven"] = result.settings["proven"]
        responses.append(response)
    return responses


def _sampled_responses(
    model: Model, controller: Controller, effort: float, run: dict[str, Any]
) -> list[dict[str, Any]]:
    """One responder serves all agents, so that the model is laid out for sampling only once."""
    task = Task(
        model, run["horizon"], initial=controller, seed=run["seed"], jobs=checked_jobs(None)
    )
    responder = responding.SampledResponder(task)
    monitor = Monitor(SampledReturn(task, None))
    responses = []
    for agent in range(model.num_agents):
        responder.respond(agent, monitor, effort * responding.MOST_WORK)
        gain, stderr = responder.gain()
        responses.append({"gain": gain, "stderr": stderr, "proven": False})
    return responses


def verdict(fields: dict[str, Any], is_optimum: bool) -> str:
    """Sum up the fields in a sentence. `is_optimum` says that the planner's value is proven."""
    if fields["value"] is None:
        return str(fields["never_finishes"])
    if "broken" in fields:
        return f"it does not keep its constraints: {'; '.join(fields['broken'])}"
    gap = fields["gap"]
    best = "the optimum" if is_optimum else "the planner's value"
    if not gap:
        caveat = ", within the error of the estimates" if fields["stderr"] else ""
        return f"it reaches {best}{caveat}"
    reasons = []
    most = 0.0  # that one agent could gain
    if fields["most_to_gain"]:
        agent = fields["most_to_gain"][0]
        most = fields["responses"][agent]["gain"]
        reasons.append(f"agent {agent} could gain {most:.4g} alone, with any memory")
    elif not fields["equilibrium"]:
        reasons.append("no agent was found to gain alone, which is not proven")
    unused = fields["gap_of_unused_memory"]
    missing = fields["gap_of_missing_memory"]
    if unused > (1 - _MOSTLY) * gap:
        in_use = fields["memory_in_use"]
        states = f"{in_use} states" if in_use > 1 else "1 state"
        reasons.append(
            f"it has memory that it does not use: {states} would do as well, and {unused:.4g} of "
            "the gap takes learning to use the rest"
        )
    if missing > (1 - _MOSTLY) * gap:
        reasons.append(f"{missing:.4g} of the gap was closed only with more memory than it has")
    elif most >= _MOSTLY * gap:
        reasons.append("more training may do")
    place = f"{gap:.4g} below {best}"
    if fields["equilibrium"]:
        place = f"an equilibrium {place}"
    return "; ".join([f"it is {place}", *reasons])
