"""All diagnoses of one controller, as plain data, and what they suggest."""

import contextlib
from typing import Any

from decpomdp_envs import Controller, DecPOMDP
from planners.core.result import Result
from planners.core.solve import solve
from planners.core.value_scale import ValueScale
from planners.diagnosis.best_response import best_response
from planners.diagnosis.compression import merged
from planners.evaluation.exact import evaluate
from planners.evaluation.long_run import NeverEnds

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
    answers = [best_response(model, controller, agent, **run) for agent in range(model.num_agents)]
    rounding = _NOTABLE * ValueScale.of(model, 1).size(planned.value)
    gains = [own.value - value if own.value - value > rounding else 0.0 for own in answers]
    most = max(controller.memory)
    sizes = sorted({size for size in (*_SIZES, most) if size <= min(most, _SIZES[-1])})
    with_memory = {}
    for size in sizes:
        with contextlib.suppress(NeverEnds):
            start = merged(
                model, controller, [size] * model.num_agents, run["horizon"], run["seed"]
            )
            with_memory[str(size)] = solve(model, memory=size, initial=start, **run).value
    fields = {
        "value": value,
        "memory": list(controller.memory),
        "responses": [
            {"gain": gain, "proven": own.settings["proven"]}
            for gain, own in zip(gains, answers, strict=True)
        ],
        "with_memory": with_memory,
        "equilibrium": not any(gains) and all(own.settings["proven"] for own in answers),
    }
    return fields | {"gap": gap if (gap := planned.value - value) > rounding else 0.0}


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
