import itertools
import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from benchmarks import application_models
from decpomdp_envs.accessors import rules_of, whole_network
from decpomdp_envs.controllers.masking import within_masks
from planners.objectives.choice import evaluator_for
from planners.parts import disturbances, planner
from planners.parts.ascent import PartsOrder, climb
from planners.parts.feedback import surrogate_of
from planners.parts.pricing import Prices
from planners.parts.team import WorkingTeam
from planners.runtime.alignment import unrolled
from planners.runtime.budget import Budget
from planners.runtime.monitor import Monitor
from planners.runtime.objective import Objective
from planners.runtime.task import Task
from tests.independent import random_parts
from tests.support import random_controller
from tests.teams import volunteers

NEVER_STOP = np.zeros(1, np.int64)
LITTLE_EFFORT = 1 / 30


@pytest.fixture(autouse=True)
def _only_on_parts(monkeypatch):
    monkeypatch.setattr("planners.runtime.method.FEW_ENTRIES", 0)  # or the tables would take over


def solve(model, horizon, effort=LITTLE_EFFORT, options=None, **keywords):
    return planners.solve(model, horizon, options={"effort": effort, **(options or {})}, **keywords)


def task_of(model, horizon, constraints=None, effort=1.0):
    return Task(model, horizon, objective=Objective(constraints or {}), effort=effort)


def climbed(problem, rules, disturb, seeds, strict=()):
    """The best plan that one move reaches alone, each time from the best so far."""
    plan = WorkingTeam(problem, rules, Budget(None)).snapshot()
    criteria = np.arange(problem.criteria)
    prices = Prices((criteria == 0) * 1.0, np.isin(criteria, strict), 0 * plan.levels)
    for seed in range(seeds):
        found = climb(NEVER_STOP, problem, PartsOrder(plan, prices, 24, seed), disturb).plan
        plan = max(plan, found, key=lambda candidate: prices.worth(candidate.levels))
    return plan


@pytest.mark.parametrize("seed", range(8))
def test_the_search_computes_the_same_totals_as_the_flattened_model(seed):
    model = random_parts(seed)
    controller = random_controller(model, 4, seed=seed)
    limits = dict.fromkeys(model.metrics, 1)
    problem = planner.problem_of(task_of(model, 4, limits))
    team = WorkingTeam(problem, rules_of(random_controller(model, 4, seed=99)), Budget(None))

    for agent in np.random.default_rng(seed).permutation(model.num_agents).tolist():
        team.levels()  # these two leave products behind, which the change must not reuse
        team.slopes(problem.first_part(agent))
        team.change({agent: rules_of(controller)[agent]})

    flat = model.flatten()
    kept = within_masks(controller, model)
    totals = [-planners.evaluate(flat, kept, metric=name) for name in model.metrics]
    assert team.levels() == pytest.approx([planners.evaluate(flat, kept), *totals], abs=1e-11)


@pytest.mark.parametrize("seed", range(8))
def test_a_best_response_equals_that_in_the_flattened_model(seed):
    model = random_parts(seed)
    controller = within_masks(random_controller(model, 3, seed=seed, zeros=0.5), model)
    agent = seed % model.num_agents

    found = planners.best_response(model, controller, agent)

    assert found.optimal
    assert found.value == pytest.approx(
        planners.best_response(model.flatten(), controller, agent).value
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_plan_reaches_the_optimum_and_the_bound_is_not_below_it(seed):
    model = random_parts(seed, teams=[(1, 1), (2, 1), (1, 0, 1)][seed % 3], coupled=seed < 3)
    optimum = planners.solve(model.flatten(), 2, planner="exact").value

    result = solve(model, 2, effort=LITTLE_EFFORT if seed < 3 else 7)
    bound = planners.bound(model, 2, jobs=1)

    assert (result.value, result.estimated) == (pytest.approx(optimum), False)
    assert sum(move["work"] for move in result.settings["moves"].values()) == pytest.approx(1)
    assert bound.upper >= optimum
    if seed >= 3:
        assert (bound.upper, bound.optimal, result.optimal) == (pytest.approx(optimum), True, True)


@pytest.mark.parametrize(
    ("horizon", "asked"),
    [
        (5, {"memory": 1}),
        (5, {"shared": True}),
        (5, {"shared": True, "memory": 2}),
        (math.inf, {}),
        (math.inf, {"memory": 2, "options": {"period": 2}}),
    ],
)
def test_a_plan_has_the_shape_asked_for_and_beats_random_ones(horizon, asked):
    model = random_parts(1, teams=(1, 1, 1), masks=False)

    result = solve(model, horizon, **asked)

    tables = result.controller.tables
    assert result.value == pytest.approx(planners.evaluate(model.flatten(), result.controller))
    assert max(result.controller.memory) <= asked.get("memory", math.inf)
    assert not asked.get("shared") or all(table is tables[0] for table in tables)
    assert "options" not in asked or (len(tables[0]), result.controller.loop_to) == (2, 0)
    for seed in range(10):
        table = random_controller(model, 1, 1, seed, zeros=1).tables[0]
        rival = dp.Controller([table] * 3, loop_to=0)
        assert result.value >= planners.evaluate(model, rival, horizon=horizon) - 1e-9


def test_one_of_many_alike_agents_volunteers():
    assert solve(volunteers(200), 2).value == pytest.approx(18)


def test_agents_that_share_their_rules_volunteer_by_chance():
    chance = 1 - 0.1 ** (1 / 29)

    result = solve(volunteers(30), 1, shared=True)

    assert result.value == pytest.approx(10 * (1 - (1 - chance) ** 30) - 30 * chance, rel=1e-3)


def test_a_limit_on_a_shared_total_is_met_exactly():
    result = solve(volunteers(30, benefit=0), 1, constraints={"unhelped": 0.25})

    assert (result.value, result.metrics["unhelped"]) == pytest.approx((-0.75, 0.25))
    assert result.metrics["unhelped"] <= 0.25


def farms(yields):
    builder = dp.FactoredBuilder()
    for k in range(40):
        builder.agent(f"farm{k}", list(yields), 1)
        builder.observation(f"farm{k}", [], lambda: 0)
        builder.reward([f"farm{k}"], yields.get)
    return builder.build()


def test_a_list_of_models_is_planned_for_the_worst():
    wet, dry = farms({"rice": 2, "millet": 0}), farms({"rice": 0, "millet": 1})

    result = solve([wet, dry], 1)

    assert (result.values, result.estimated) == (pytest.approx((80 / 3, 80 / 3)), False)


def test_a_budget_is_spent_as_a_knapsack_says_and_the_bound_proves_it():
    builder = dp.FactoredBuilder()
    gains = np.arange(1.0, 41)
    for k, gain in enumerate(gains.tolist()):
        builder.agent(f"a{k}", 2, 1)
        builder.observation(f"a{k}", [], lambda: 0)
        builder.reward([f"a{k}"], gain.__mul__)
        builder.metric("spent", [f"a{k}"], float)
    model = builder.build()
    asked = {"constraints": {"spent": 5.5}}

    result = solve(model, 1, **asked)

    assert result.value == pytest.approx(gains[-5:].sum() + gains[-6] / 2)
    assert result.metrics["spent"] <= 5.5
    assert planners.bound(model, 1, **asked).upper == pytest.approx(result.value)


@pytest.mark.parametrize("seed", range(3))
def test_a_priced_bound_is_above_every_plan_that_keeps_the_limit(seed):
    model = random_parts(seed, teams=(1, 1), coupled=seed == 0)
    teams = [within_masks(random_controller(model, 3, 1, k, zeros=1), model) for k in range(40)]
    spent = [planners.evaluate(model, team, metric="use") for team in teams]
    asked = {"constraints": {"use": sorted(spent)[3]}}
    plan = solve(model, 3, **asked)

    for form in (model, model.flatten()):
        assert planners.bound(form, 3, jobs=1, **asked).upper >= plan.value
    assert plan.metrics["use"] <= sorted(spent)[3]
    assert plan.value >= max(planners.evaluate(model, teams[k]) for k in np.argsort(spent)[:4])


def test_the_result_does_not_depend_on_the_number_of_workers():
    model = dp.load("k-out-of-4", 0.8)

    assert solve(model, 8, jobs=1).controller == solve(model, 8, jobs=3).controller


def test_ctrl_c_and_a_tiny_time_limit_leave_a_controller_with_its_exact_value():
    model = dp.load("k-out-of-5")
    calls = []

    def interrupt(result):
        calls.append(result)
        if len(calls) == 2:
            raise KeyboardInterrupt

    with pytest.raises(planners.Interrupted) as caught:
        solve(model, 20, callback=interrupt)
    hurried = solve(model, 20, time_limit=1e-6)

    assert (caught.value.result.stopped, hurried.stopped) == ("interrupted", "time_limit")
    for result in (*calls, caught.value.result, hurried):
        assert result.value == planners.evaluate(model, result.controller)


def test_the_commands_are_exact_and_say_what_ties_the_parts(cli, tmp_path):
    model = ("fatigue", "--param", "components=12", "--param", "needed=11")
    plan = tmp_path / "p.json"
    briefly = ("--option", f"effort={LITTLE_EFFORT}")

    facts = cli("info", *model, "--json").json
    solved = cli("solve", *model, "--horizon", 4, *briefly, "--out", plan, "--json").json
    checked = cli("simulate", model[0], plan, *model[1:], "--batched", "--json").json

    assert (facts["planned"], facts["parts"], len(facts["ties"])) == ("parts", 12, 1)
    assert solved["estimated"] is False
    assert (checked["exact"], checked["consistent"]) == (solved["value"], True)
    assert not cli("show", plan, "--model", *model, "--json").json["estimated"]
    assert "link all agents" in cli("info", "sysadmin").out


def test_neighbours_on_a_ring_come_to_differ():
    builder = dp.FactoredBuilder()
    for k in range(24):
        builder.agent(f"a{k}", 2, 1)
        builder.observation(f"a{k}", [], lambda: 0)
        builder.reward([f"a{k}", f"a{(k + 1) % 24}"], int.__ne__)

    result = solve(builder.build(), 1, effort=0.003)

    assert (result.value, result.estimated) == (24, False)


def open_loop(*sequences):
    tables = [np.eye(2)[actions][:, None, None, :, None].repeat(2, axis=1) for actions in sequences]
    return rules_of(dp.Controller(tables))


def test_only_a_restart_hands_the_work_to_the_cheaper_agent():
    problem = planner.problem_of(task_of(volunteers(2, [5.0, 1.0]), 1))
    start = open_loop([1], [0])

    assert climbed(problem, start, None, 1).levels == pytest.approx([5])
    assert climbed(problem, start, disturbances.restart, 30).levels == pytest.approx([9])


def visits_with_a_fee():
    """Each agent gains from one visit, the more the later. A day with any visit costs 10."""
    builder = dp.FactoredBuilder()
    names = [f"a{k}" for k in range(6)]
    for name in names:
        builder.state(f"due{name}", 6, start=1)
        builder.agent(name, 2, 1)
        builder.observation(name, [], lambda: 0)
        builder.transition(
            f"due{name}",
            [f"due{name}", name],
            lambda due, visit: 0 if visit or not due else min(due + 1, 5),
        )
        builder.reward([f"due{name}", name], lambda due, visit: visit * due - 0.1 * visit)
    builder.count("visiting", names, 1, at_most=1)
    builder.reward(["visiting"], lambda anyone: -10 * anyone)
    return builder.build()


@pytest.mark.parametrize(
    ("move", "days", "stuck"),
    [(disturbances.dates, [0, 0, 1, 0, 0], 7.4), (disturbances.schedule, [0] * 5, 0)],
)
def test_only_the_whole_team_can_move_or_open_a_date(move, days, stuck):
    problem = planner.problem_of(task_of(visits_with_a_fee(), 5))
    start = open_loop(*[days] * 6)

    assert climbed(problem, start, None, 1).levels == pytest.approx([stuck])
    assert climbed(problem, start, move, 30).levels == pytest.approx([19.4])


def test_a_stand_in_has_the_distribution_of_what_the_others_add():
    model = application_models.chargers(4, 1)
    problem = planner.problem_of(task_of(model, 1), surrogate_of(whole_network(model)))
    chances = np.array([0.1, 0.2, 0.5, 1.0])
    tables = [np.zeros((1, 7, 1, 2, 1)) + np.c_[[1 - chance, chance]] for chance in chances]

    stand_in = planner.first_plan(problem, list(rules_of(dp.Controller(tables)))).rules[4]

    expected = np.zeros(5)
    for going in itertools.product((0, 1), repeat=3):
        expected[sum(going)] += np.where(going, chances[1:], 1 - chances[1:]).prod()
    assert stand_in.table()[0, 0, 0, :, 0] == pytest.approx(expected)


def test_robots_that_share_a_charger_beat_the_rota_without_an_overload():
    model = application_models.chargers(4, 1)
    horizon = 16
    task = task_of(model, horizon, {"overload": 0.0}, effort=4 * LITTLE_EFFORT)
    monitor = Monitor(evaluator_for(task))

    planner.search_parts(task, monitor, 1.0, surrogate=surrogate_of(whole_network(model)))

    result = monitor.result("finished")
    assert result.metrics == {"overload": 0}
    assert result.value > planners.evaluate(model, application_models.rota(4, 1), horizon=horizon)
    assert result.settings["moves"]["exchange"]["gains"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_looser_shared_limit_earns_more(seed):
    model = application_models.chargers(6, 2)
    values = []
    for limit in (0.0, 0.1, 0.5):
        task = Task(model, 16, objective=Objective({"overload": limit}), seed=seed, effort=0.25)
        monitor = Monitor(evaluator_for(task))
        planner.search_parts(task, monitor, 1.0, surrogate=surrogate_of(whole_network(model)))
        values.append(monitor.result("finished").value)

    assert values == sorted(values)


def test_a_climb_within_floors_spends_slack_and_keeps_the_limit():
    model = application_models.chargers(4, 1)
    task = task_of(model, 12, {"overload": 0.2})
    problem = planner.problem_of(task, surrogate_of(whole_network(model)))
    rota = planner.first_plan(problem, list(unrolled(application_models.rota(4, 1), 12)))
    cheap = Prices(np.array([1.0, 0.5]), np.zeros(2, bool), rota.levels)

    free, within = (
        climb(NEVER_STOP, problem, PartsOrder(rota, prices, 24, 0), None).plan.levels
        for prices in (cheap, cheap._replace(floors=np.array([-0.2])))
    )

    assert free[1] < -0.2 <= within[1] <= 0
    assert within[0] > rota.levels[0]


@pytest.mark.slow
def test_processes_give_the_same_plan_as_threads():
    model = application_models.budget(6)
    asked = {"constraints": {"spending": 100}}

    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        apart = solve(model, 6, executor=executor, **asked)

    assert apart.controller == solve(model, 6, **asked).controller
