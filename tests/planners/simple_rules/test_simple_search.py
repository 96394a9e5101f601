"""The simple rules alone reach what a practitioner would write, and later phases keep that."""

import itertools
import math
from functools import partial

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.search.loop import switched
from tests import sensors, warehouse
from tests.tasks import courier, pumps


def alone(model, horizon, effort=0.3, options=(), **arguments):
    with switched(lambda move: move == "simple rules"):
        options = {"effort": effort, **dict(options)}
        return planners.solve(model, horizon, options=options, jobs=1, **arguments)


def value_of(model, horizon, act, period=1):
    controller = dp.Controller.from_rule(model, act, period=period)
    return planners.evaluate(model, controller, horizon=horizon)


def machines(count):
    """Each wears unseen. An inspection pays only if a worn machine is then repaired."""
    builder = dp.FactoredBuilder()
    for k in range(count):
        machine, crew = f"machine{k}", f"crew{k}"
        builder.state(machine, 2, start=0)
        builder.agent(crew, ["wait", "inspect", "repair"], ["nothing", "fine", "worn"])
        builder.transition(
            machine,
            [machine, crew],
            lambda worn, action: 0 if action == "repair" else worn or {0: 0.95, 1: 0.05},
        )
        builder.observation(
            crew,
            [machine + "'", crew],
            lambda worn, action: ("fine", "worn")[worn] if action == "inspect" else "nothing",
        )
        builder.reward(
            [machine, crew],
            lambda worn, action: -3 * worn - {"wait": 0, "inspect": 1, "repair": 9}[action],
        )
    return builder.build()


def radios_on_a_grid(side):
    """A radio earns 1 for sending, unless it sent last time. Neighbours that both send lose 3."""
    builder = dp.FactoredBuilder()
    cells = np.random.default_rng(0).permutation(list(np.ndindex(side, side))).tolist()
    for row, column in cells:  # their order says nothing of who is next to whom
        radio = f"radio{row}{column}"
        builder.agent(radio, ["wait", "send"], 1)
        builder.observation(radio, [], lambda: 0)
        builder.state(f"{radio} hot", 2, start=0)
        builder.transition(f"{radio} hot", [radio], lambda action: int(action == "send"))
        builder.reward([radio, f"{radio} hot"], lambda action, hot: action == "send" and not hot)
        for other in {(row + 1, column), (row, column + 1)} & set(map(tuple, cells)):
            pair = [radio, "radio{}{}".format(*other)]
            builder.reward(pair, lambda *actions: -3 * (actions == ("send", "send")))
    return builder.build()


def test_it_finds_the_best_interval_between_inspections():
    model = machines(12)

    def every(months, crew, month, reading, memory):
        return "repair" if reading == "worn" else ("wait", "inspect")[month == months - 1]

    values = {months: value_of(model, 30, partial(every, months), months) for months in range(1, 9)}

    assert max(values, key=values.get) > 2
    assert alone(model, 30).value >= max(values.values())


def test_neighbours_take_turns_however_they_are_numbered():
    assert alone(radios_on_a_grid(4), 6).value == pytest.approx(16 * 3)


def test_sensors_do_at_least_as_well_as_alternating():
    model = sensors.model(sensors=12, discount=0.98)

    assert alone(model, math.inf).value >= value_of(model, math.inf, sensors.alternate, 2) - 1e-9


@pytest.mark.parametrize(
    ("demands", "risk", "most_lost", "best_reorder"),
    [([1], -0.05, 2.5, -87.17), ([0.7, 1, 1.3], 0.0, 5.5, -92.53)],
)
def test_the_warehouse_beats_its_best_reorder_rule(demands, risk, most_lost, best_reorder):
    models = list(map(warehouse.model, demands))

    result = alone(models, 26, risk=risk, constraints={"lost": most_lost})

    assert result.value > best_reorder
    assert planners.evaluate(models, result.controller, metric="lost") <= most_lost + 1e-9


@pytest.mark.slow
def test_a_stationary_plan_matches_the_best_of_all_reorder_rules():
    model = warehouse.model(0.8)
    grid = warehouse.GRID
    settings = (dict(zip(grid, each, strict=True)) for each in itertools.product(*grid.values()))
    best = max(value_of(model, 26, partial(warehouse.reorder, **each)) for each in settings)

    assert alone(model, 26, effort=1, options={"period": 1}).value >= best - 1e-9


@pytest.mark.slow
def test_sampled_sensors_keep_their_limit_and_beat_the_reserve_rule():
    model = sensors.model(weather=True)
    reserve = dp.Controller.from_rule(model, sensors.reserve, period=2)

    result = alone(model, 24, effort=0.75, constraints={"flat": 50})

    ours, theirs = (
        planners.simulate(model, controller, horizon=24, episodes=3000)
        for controller in (result.controller, reserve)
    )
    assert ours.metrics["flat"] < 50
    assert ours.mean > theirs.mean + 2


def test_the_shape_is_kept():
    model = radios_on_a_grid(3)
    groups = [[0, 1, 2, 3], [4, 5]]

    found = alone(model, 8, memory=2, shared=groups, options={"period": 4}).controller

    assert (found.stages, found.loop_to, found.memory) == (4, 0, (2,) * 9)
    assert all((found.tables[agent] == found.tables[0]).all() for agent in groups[0])


def test_masks_and_terminal_states():
    """Both go three times, and pay 1 for each step on their way to 10."""
    assert alone(courier(), math.inf).value == pytest.approx(7)


def test_a_better_initial_controller_stays():
    optimal = planners.solve("dectiger", 3, planner="exact")

    assert alone("dectiger", 3, initial=optimal.controller).value == optimal.value


@pytest.mark.slow
def test_the_search_from_samples_goes_on_from_the_rules():
    model = pumps(4)
    options = {"flatten": False, "effort": 0.02}

    first = alone(model, 6, options=options)
    last = planners.solve(model, 6, options=options, jobs=1)

    assert last.settings["moves"]["simple rules"]["gains"]
    values = [planners.evaluate(model, result.controller) for result in (first, last)]
    assert values[1] >= values[0] > 15


def test_the_search_on_tables_is_not_led_astray():
    asked = {"options": {"effort": 0.02}, "jobs": 1}
    with switched(lambda move: move != "simple rules"):
        without = planners.solve("dectiger", 6, **asked)

    result = planners.solve("dectiger", 6, **asked)

    assert result.settings["moves"]["simple rules"]["work"] < 0.05
    assert result.controller == without.controller


def test_a_run_that_is_stopped_at_once_returns_the_rule():
    def stop(result):
        raise StopIteration

    result = planners.solve(warehouse.model(), 26, callback=stop, jobs=1)

    assert list(result.settings["moves"]) == ["simple rules"]
    assert result.value == pytest.approx(planners.evaluate(warehouse.model(), result.controller))
    assert result.value > -79.68  # the best of `reorder`


@pytest.mark.slow
def test_a_short_sighted_plan_from_samples_does_not_replace_its_start():
    """Cutting pays for 210 decisions, which is longer than planning looks ahead, and then costs."""
    builder = dp.FactoredBuilder(discount=0.998)
    builder.agent("logger", ["wait", "cut"], 1)
    builder.observation("logger", [], lambda: 0)
    builder.state("felled", 211, start=0)
    builder.transition("felled", ["felled", "logger"], lambda n, act: min(n + (act == "cut"), 210))
    builder.reward(["felled", "logger"], lambda n, act: -10 if n == 210 else int(act == "cut"))
    model = builder.build()
    waiting = dp.Controller.from_rule(model, lambda *situation: "wait")
    options = {"flatten": False, "effort": 0.001}

    result = planners.solve(model, math.inf, initial=waiting, options=options, jobs=1)

    assert planners.evaluate(model, result.controller) >= 0
