import itertools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.search.loop import switched
from tests.memory_tasks import corridor
from tests.support import enumerate_optimum, random_controller, random_model, solve_until


def solve(model, horizon, effort=0.01, **keywords):
    """These tasks are solved long before the usual search would give up."""
    return planners.solve(model, horizon, options={"effort": effort}, **keywords)


def rebuilt(model, reward=lambda r, actions: r, order=list):
    """The same task with other rewards, or with its states, actions and observations reordered."""

    def step(state, actions):
        for probability, following, seen, paid in model.outcomes(state, actions):
            yield probability, following, seen, reward(paid, actions)

    return dp.DecPOMDP.from_rules(
        {state: p for state, p in enumerate(model.start) if p},
        lambda state, actions: step(state, tuple(map(int, actions))),
        states=order(range(len(model.states))),
        actions=[order(map(str, range(len(names)))) for names in model.actions],
        observations=[order(range(len(names))) for names in model.observations],
    )


@pytest.mark.parametrize(
    ("seed", "horizon", "shape"),
    [
        (0, 3, {"actions": (3,), "observations": (2,)}),
        (1, 2, {"actions": (2, 3), "observations": (3, 2)}),
        (2, 2, {"actions": (3, 3), "discount": 0.7}),
        (3, 2, {"actions": (2, 2), "observations": (2, 1), "first_observations": True}),
        (4, 2, {"actions": (2, 2, 2), "observations": (2, 2, 2), "states": 2}),
        (5, 3, {"actions": (2, 2), "observations": (2, 1), "states": 2}),
        (6, 1, {"first_observations": True}),
    ],
)
def test_it_finds_the_optimum_that_enumeration_gives(seed, horizon, shape):
    model = random_model(seed, **shape)

    result = solve(model, horizon)

    assert result.value == pytest.approx(enumerate_optimum(model, horizon), abs=1e-10)
    assert result.stopped == "finished"


@pytest.mark.parametrize(
    ("name", "horizon", "memory", "target"),
    [
        ("dectiger", 6, None, 10.381624),
        ("dectiger", 20, 2, 27.63),
        ("dectiger", 100, 3, 170.905),
        ("recycling", 2000, 2, 6154.94),
        ("broadcast", 100, None, 90.760422),
        ("box-pushing", 4, None, 98.593612),
        ("mars-rovers", 6, 2, 18.62),
        ("fire-fighting", 3, None, -5.73697),
    ],
)
def test_it_reaches_published_values(name, horizon, memory, target):
    result = solve_until(target, name, horizon, memory=memory)

    assert result.value >= target
    assert result.value == planners.evaluate(name, result.controller)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6), (3, -500)])
def test_the_scale_and_offset_of_rewards_do_not_matter(scale, offset):
    model = rebuilt(dp.load("dectiger"), reward=lambda paid, _: paid * scale + offset)
    target = 7.02645 * scale + 5 * offset

    assert solve_until(target, model, 5).value >= target


def test_the_order_of_states_actions_and_observations_does_not_matter():
    model = rebuilt(dp.load("dectiger"), order=lambda names: list(names)[::-1])

    assert solve_until(10.3816, model, 6).value >= 10.3816


def test_a_huge_penalty_does_not_hide_the_other_rewards():
    tiger = dp.load("dectiger")

    def step(state, actions):
        allowed = tuple(action % 3 for action in actions)
        for probability, following, seen, paid in tiger.outcomes(state, allowed):
            yield probability, following, seen, -1e8 if 3 in actions else paid

    model = dp.DecPOMDP.from_rules({0: 0.5, 1: 0.5}, step, actions=[4, 4])

    assert solve_until(15.57, model, 9, memory=2).value >= 15.57


def test_equal_rewards_leave_nothing_to_choose():
    model = rebuilt(dp.load("dectiger"), reward=lambda *_: 3.0)

    result = solve(model, 4)

    assert (result.value, result.controller.memory) == (pytest.approx(12), (1, 1))


@pytest.mark.parametrize(("name", "needed"), [("recycling", (1, 1)), ("dectiger", (2, 2))])
def test_it_returns_the_least_memory_that_has_the_best_value(name, needed):
    assert solve(name, 3).controller.memory == needed


def test_a_given_memory_is_the_controllers():
    assert solve("recycling", 3, memory=[1, 5]).controller.memory == (1, 5)


def test_the_workers_do_not_change_the_result():
    def run(**keywords):
        result = solve("dectiger", 30, effort=0.05, memory=2, seed=3, **keywords)
        return result.controller, [(record.restart, record.value) for record in result.history]

    with ThreadPoolExecutor(3) as threads:
        assert run(jobs=1) == run(jobs=4) == run(executor=threads)


@pytest.mark.slow
@pytest.mark.parametrize("planner", ["auto", "rscpi"])
def test_worker_processes_do_not_change_the_result(planner):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        spread = planners.solve("dectiger", 7, memory=2, planner=planner, executor=processes)

    assert spread.controller == planners.solve("dectiger", 7, memory=2, planner=planner).controller


def test_a_warm_start_with_less_memory_is_taken_up_and_improved():
    start = solve_until(29.8, "dectiger", 20, memory=2)
    seen = []

    result = solve(
        "dectiger", 20, effort=0.05, memory=3, initial=start.controller, callback=seen.append
    )

    assert seen[0].value == start.value
    assert result.value > start.value


def test_a_stochastic_looping_warm_start_is_unrolled():
    model = dp.load("recycling")
    start = random_controller(model, 2, memory=5, loop_to=1)

    assert solve(model, 5, initial=start).value == pytest.approx(16.486)


def test_the_callback_and_the_history_see_each_improvement():
    seen = []

    result = solve("dectiger", 12, memory=2, callback=seen.append)

    values = [step.value for step in seen]
    assert len(values) > 1
    assert all(before < after for before, after in itertools.pairwise(values))
    assert values == [planners.evaluate("dectiger", step.controller) for step in seen]
    assert values == [record.value for record in result.history]
    assert result.value == values[-1]


@pytest.mark.parametrize("planner", ["auto", "rscpi"])
@pytest.mark.parametrize("time_limit", [1e-9, 0.05])
def test_any_time_limit_gives_a_whole_controller(planner, time_limit):
    result = planners.solve("box-pushing", 300, planner=planner, time_limit=time_limit)

    assert (result.stopped, result.controller.stages) == ("time_limit", 300)
    assert result.value == planners.evaluate("box-pushing", result.controller)


def test_a_reward_beyond_every_window_is_found():
    assert solve_until(20.59, corridor(), 32).value == pytest.approx(20.6)


@pytest.mark.parametrize(("cues", "delay"), [(3, 30), (5, 6)])
@pytest.mark.slow
def test_memory_is_carried_across_a_long_delay(cues, delay):
    model = dp.load("delayed-cue", params={"cues": cues, "delay": delay})

    result = solve_until(1 - 1e-9, model, delay + 2)

    assert (result.value, result.controller.memory) == (pytest.approx(1), (cues, cues))


def test_a_discount_of_0_plans_the_first_stage():
    model = random_model(0, discount=0.0)

    best = np.max(model.expected_reward @ model.start)
    assert solve(model, 30).value == pytest.approx(best)


@pytest.mark.slow
def test_a_target_out_of_reach_fails_within_the_budget_of_operations():
    result = solve_until(math.inf, "dectiger", 20, effort=0.08)  # which is 3e9 operations

    assert result.stopped == "finished"
    assert result.settings["operations"] <= 6e9


@pytest.mark.slow
@pytest.mark.parametrize(("base", "is_large"), [(0, True), (1e4, False)])
def test_over_20_memory_states_must_gain_a_thousandth(base, is_large):
    """Remembering one of 24 cues earns 1 more, on top of `base` at each of three stages."""

    def step(state, actions):
        stage, cue = state
        seen = cue if stage == 0 else 24
        yield 1.0, (min(stage + 1, 2), cue), (seen,), base + (stage == 2 and actions == (cue,))

    model = dp.DecPOMDP.from_rules({(0, cue): 1 / 24 for cue in range(24)}, step, actions=[24])

    with switched(lambda name: name != "proof"):  # a proven optimum is always kept
        result = planners.solve(model, 3)

    assert (max(result.controller.memory) > 20) == is_large
    assert result.value == planners.evaluate(model, result.controller)


def test_more_effort_lengthens_the_patience():
    """The first restart finds the optimum, so all later work is patience."""
    with switched(lambda name: name == "restart"):
        usual, double = (solve("dectiger", 1, effort).settings["operations"] for effort in (1, 2))

    assert double == pytest.approx(2 * usual, rel=0.3)
