"""All diagnoses of one controller, as plain data, and what they suggest."""

import contextlib
from typing import Any

from decpomdp_envs import Controller, DecPOMDP, TooLargeError
from planners.diagnosis.best_response import best_response
from planners.diagnosis.compression import merged
from planners.evaluation.exact import evaluate
from planners.evaluation.long_run import NeverEnds
from planners.runtime.result import Result
from planners.runtime.value_scale import ValueScale
from planners.solving.solve import solve

_SIZES = (1, 2, 4)  # of memory, that are tried where they are no more than the controller has
_NOTABLE = 1e-6  # as a share of the value
_MOSTLY = 0.9


def diagnosed(
    model: DecPOMDP, controller: Controller, planned: Result, **run: Any
) -> dict[str, Any]:
    """`run` has the `horizon`, `average`, `time_limit` and `seed` of each search."""
    try:
        value = evaluate(model, controller, horizon=run["horizon"], average=run["average"])
    except NeverEnds as error:
        return {
            "value": None,
            "memory": list(controller.memory),
            "responses": [],
            "with_memory": {},
            "equilibrium": False,
            "gap": None,
            "never_finishes": error.cause,
        }
    answers = [_response(model, controller, agent, value, run) for agent in range(model.num_agents)]
    rounding = _NOTABLE * ValueScale.of(model, 1).size(planned.value)
    gains = [own - value if own - value > rounding else 0.0 for own, _ in answers]
    most = max(controller.memory)
    sizes = sorted({size for size in (*_SIZES, most) if size <= min(most, _SIZES[-1])})
    with_memory = {}
    for size in sizes:
        with contextlib.suppress(NeverEnds, TooLargeError):
            start = merged(
                model, controller, [size] * model.num_agents, run["horizon"], run["seed"]
            )
            with_memory[str(size)] = solve(model, memory=size, initial=start, **run).value
    fields = {
        "value": value,
        "memory": list(controller.memory),
        "responses": [
            {"gain": gain, "proven": proven}
            for gain, (_, proven) in zip(gains, answers, strict=True)
        ],
        "with_memory": with_memory,
        "equilibrium": not any(gains) and all(proven for _, proven in answers),
    }
    return fields | {"gap": gap if (gap := planned.value - value) > rounding else 0.0}


def _response(
    model: DecPOMDP, controller: Controller, agent: int, value: float, run: dict[str, Any]
) -> tuple[float, bool]:
    """Its value, and whether it is proven best. One that is too large to plan finds nothing."""
    with contextlib.suppress(TooLargeError):
        found = best_response(model, controller, agent, **run)
        return found.value, found.settings["proven"]
    return value, False


def verdict(fields: dict[str, Any], is_optimum: bool) -> str:
    """One sentence. `is_optimum` says whether the planner's value is proven to be the best."""
    if fields["value"] is None:
        return str(fields["never_finishes"])
    gap, best = fields["gap"], "the optimum" if is_optimum else "the planner's value"
    if not gap:
        return f"it reaches {best}"
    gains = [own["gain"] for own in fields["responses"]]
    same_memory = fields["with_memory"].get(str(max(fields["memory"])), fields["value"] + gap)
    reasons = []
    if max(gains):
        agent = gains.index(max(gains))
        reasons.append(f"agent {agent} could gain {max(gains):.4g} alone, with any memory")
    elif not fields["equilibrium"]:
        reasons.append("no agent was found to gain alone, which is not proven")
    if same_memory - fields["value"] < _MOSTLY * gap:
        reasons.append(
            f"{fields['value'] + gap - same_memory:.4g} of the gap was closed only with more memory"
        )
    elif max(gains) >= _MOSTLY * gap:
        reasons.append("more training may do")
    place = (
        f"an equilibrium {gap:.4g} below {best}"
        if fields["equilibrium"]
        else f"{gap:.4g} below {best}"
    )
    return "; ".join([f"it is {place}", *reasons])
