"""Every cell of the table of support: a need is either met, or refused by its name."""

import math
from functools import partial

import pytest

import decpomdp_envs as dp
import planners
from planners.runtime.method import method_for
from planners.runtime.objective import Objective
from planners.runtime.support import SUPPORT, Need

QUICK = {"effort": 1e-3}


def workers(agents, ends=False):
    """Agents who each earn 1 by working, which wears a machine out. `ends` stops at that."""
    builder = dp.FactoredBuilder()
    for k in range(agents):
        agent, machine = f"agent{k}", f"machine{k}"
        builder.state(machine, ["good", "worn"], start="good")
        builder.agent(agent, ["rest", "work"], ["good", "worn"])
        builder.transition(machine, [agent], lambda action: {"worn": 0.5, "good": 0.5})
        builder.observation(agent, [f"{machine}'"], lambda condition: condition)
        builder.reward([agent], lambda action: float(action == "work"))
        builder.metric("wear", [agent], lambda action: float(action == "work"))
    if ends:
        builder.terminal(["machine0"], lambda condition: condition == "worn")
    return dp.load(builder.build(), discount=1.0 if ends else 0.5)


def request(need, agents):
    """The models, the horizon and the keywords that have this need."""
    model = workers(agents, ends=need is Need.NO_DISCOUNT)
    keywords = {
        Need.CONSTRAINTS: {"constraints": {"wear": 100.0}},
        Need.RISK_AVERSE: {"risk": -0.5},
        Need.RISK_SEEKING: {"risk": 0.5},
        Need.AVERAGE: {"average": True},
        Need.SHARING: {"shared": True},
    }.get(need, {})
    is_infinite = need in (Need.AVERAGE, Need.NO_DISCOUNT, Need.INFINITE_HORIZON)
    models = [model] * (2 if need is Need.WORST_CASE else 1)
    return models, math.inf if is_infinite else 2, keywords


def planned(method, models, horizon, keywords):
    if method in ("rscpi", "jesp", "exact"):
        return planners.solve(models, horizon, planner=method, **keywords).value
    if method == "bound":
        return planners.bound(models, horizon, jobs=1, **keywords).upper
    flatten = {"tables": True, "parts": None, "samples": False}[method]
    options = QUICK | {"flatten": flatten}
    result = planners.solve(models, horizon, memory=1, options=options, **keywords)
    assert result.settings["method"] == method
    return result.value


CELLS = [
    (method, need)
    for method in SUPPORT
    for need in Need
    if need is not Need.SHARING or method != "bound"  # it lacks `shared`
]


@pytest.mark.parametrize(("method", "need"), CELLS)
def test_a_need_is_met_or_refused_by_name(method, need):
    agents = 12 if method == "parts" else 2
    plan = partial(planned, method, *request(need, agents))

    if need not in SUPPORT[method].needs:
        with pytest.raises(dp.InputError, match=need.value):
            plan()
        return
    # Always working is best, and earns the same at each decision.
    decisions = {Need.AVERAGE: 1, Need.NO_DISCOUNT: 2, Need.INFINITE_HORIZON: 2}.get(need, 1.5)
    expected = agents * decisions
    assert plan() == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize(
    ("agents", "objective", "flatten", "expected"),
    [
        (2, Objective(), None, "tables"),
        (2, Objective(), False, "samples"),
        (6, Objective(), None, "parts"),
        (6, Objective(), True, "tables"),
        (6, Objective(risk=-1.0), None, "parts"),
        (12, Objective(average=True), None, "parts"),
    ],
)
def test_the_method_follows_the_size_the_objective_and_the_wish(
    agents, objective, flatten, expected
):
    assert method_for(workers(agents), objective, flatten).name == expected


def test_info_and_the_result_repeat_the_choice(cli, tmp_path):
    model = workers(12)
    dp.save(model, tmp_path / "workers.npz")

    facts = cli("info", tmp_path / "workers.npz", "--json").json
    settings = planners.solve(model, 2, options=QUICK).settings

    assert facts["planned"] == settings["method"] == "parts"
    assert facts["method_reason"] == settings["method_reason"]
    assert "independent parts" in settings["method_reason"]


@pytest.mark.parametrize("effort", [0, -1, math.inf, "much"])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(dp.InputError, match="effort"):
        planners.solve("dectiger", 2, options={"effort": effort})
