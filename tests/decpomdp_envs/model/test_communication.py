import itertools
import math

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from benchmarks import growth
from decpomdp_envs.controllers.carrying import carried_over
from decpomdp_envs.controllers.masking import within_masks
from decpomdp_envs.model.factored import flattening
from decpomdp_envs.model.names import value_of
from tests.support import first_situations, random_controller, random_model
from tests.tasks import pumps, random_task
from tests.teams import random_factored

TRANSFORMS = {
    "centralised": dp.centralised,
    "instant": lambda model: dp.communicating(model, 0),
    "instant, lossy": lambda model: dp.communicating(model, 0, 0.3),
    "delayed": dp.communicating,
    "one way, late and lossy": lambda model: dp.communicating(model, 2, 0.3, [(1, 0)]),
    "silent": lambda model: dp.communicating(model, 1, 1.0),
}


def value_with_messages(model, new, controller, horizon, delay, loss):
    """Plays the original model through every history, and hands the messages over itself."""
    places = [{value_of(name): k for k, name in enumerate(names)} for names in new.observations]
    starts = [len(names) for names in model.observations]

    def heard(agent, history, is_lost):
        observed = history[-1][agent]
        sent = history[-1 - delay][1 - agent] if len(history) > delay else starts[1 - agent]
        message = None if is_lost or sent == starts[1 - agent] else int(sent)
        return -1 if observed == starts[agent] else places[agent][int(observed), message]

    def value(state, history):
        stage = len(history) - 1
        total = 0.0
        for lost in itertools.product((0, 1), repeat=2) if stage < horizon else ():
            weight = math.prod(loss if is_lost else 1 - loss for is_lost in lost)
            rows = [controller.tables[k][stage, heard(k, history, lost[k]), 0] for k in range(2)]
            actions = [int(row.argmax()) for row in rows]
            for chance, next_state, observations, reward in model.outcomes(state, actions) * (
                weight > 0
            ):
                total += weight * chance * (reward + value(next_state, [*history, observations]))
        return total

    return sum(
        chance * value(state, [observations])
        for chance, state, observations in first_situations(model)
    )


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(("delay", "loss"), [(0, 0), (0, 0.25), (1, 0), (1, 0.25), (2, 0), (1, 1)])
def test_messages_arrive_as_stated(delay, loss, first):
    model = random_model(delay, states=2, zeros=0.5, first_observations=first)
    new = dp.communicating(model, delay, loss)
    horizon = 4 if delay == 2 else 3
    controller = random_controller(new, horizon, memory=1, zeros=1)

    expected = value_with_messages(model, new, controller, horizon, delay, loss)
    assert planners.evaluate(new, controller) == pytest.approx(expected)


def sensors():
    """One agent has a random first observation, and the other has none."""
    builder = dp.FactoredBuilder()
    builder.state("x", 2, start={0: 0.3, 1: 0.7})
    builder.transition("x", ["x", "b"], lambda x, b: {x: 0.9 - b / 2, 1 - x: 0.1 + b / 2})
    for name in "ab":
        builder.agent(name, actions=2, observations=2)
        builder.observation(name, ["x'"], lambda x: {x: 0.8, 1 - x: 0.2})
    builder.first_observation("b", ["x"], lambda x: {x: 0.6 + x / 4, 1 - x: 0.4 - x / 4})
    builder.reward(["x", "a", "b"], lambda x, a, b: (a == x) + 2 * (a == b))
    return builder.build()


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("build", [sensors, lambda: pumps(2, ends=True)])
@pytest.mark.slow
def test_a_factored_model_stays_factored_and_means_the_same(build, name, tmp_path):
    factored, tabular = (TRANSFORMS[name](model) for model in (build(), build().flatten()))
    dp.save(factored, tmp_path / "new.npz")
    controller = within_masks(random_controller(tabular, 4), tabular)

    assert dp.load(tmp_path / "new.npz") == factored
    assert isinstance(factored, dp.FactoredDecPOMDP)
    for metric in (None, *tabular.metrics):
        values = [
            planners.evaluate(model, controller, metric=metric) for model in (factored, tabular)
        ]
        assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("build", [sensors, lambda: random_task(0, ends=True, masks=True)])
def test_a_plan_carries_over_with_its_value_and_metrics(build, name):
    model = build()
    plan = within_masks(random_controller(model, 3), model)

    def unchanged(model, horizon, **_):
        return carried_over(plan, model)

    result = planners.solve(TRANSFORMS[name](model), 3, initial=plan, planner=unchanged)

    assert result.value == pytest.approx(planners.evaluate(model, plan))
    for metric, total in result.metrics.items():
        assert total == pytest.approx(planners.evaluate(model, plan, metric=metric))


@pytest.mark.parametrize(
    ("build", "links"),
    [
        (sensors, None),
        (sensors, [(0, 1)]),
        (lambda: random_task(0, ends=True, masks=True), [(1, 0)]),
        (lambda: random_task(1, actions=(2, 2, 2)), [(0, 1), (2, 1)]),
    ],
)
def test_a_plan_with_messages_keeps_its_value_on_the_centralised_model(build, links):
    linked = dp.communicating(build(), delay=0, links=links)
    central = dp.centralised(build())
    plan = within_masks(random_controller(linked, 3), linked)

    value = planners.evaluate(central, carried_over(plan, central))

    assert value == pytest.approx(planners.evaluate(linked, plan))


def test_an_unknown_sender_is_not_guessed_and_the_remedy_keeps_the_value():
    model = random_task(1, actions=(2, 2, 2))
    linked = dp.communicating(model, delay=1, loss=0.3, links=[(2, 1)])
    plan = random_controller(linked, 3)
    central = dp.centralised(linked)

    with pytest.raises(dp.InputError, match="centralise the communicating model itself"):
        carried_over(plan, dp.centralised(model))
    value = planners.evaluate(central, carried_over(plan, central))
    assert value == pytest.approx(planners.evaluate(linked, plan))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_more_information_is_never_worth_less(seed):
    model = random_model(seed, actions=(2, 2), zeros=0.6, reward_axes=2)
    settings = [(1, 1), (1, 0.5), (1, 0), (0, 0)]
    models = [
        model,
        *(dp.communicating(model, *setting) for setting in settings),
        dp.centralised(model),
    ]
    results = [planners.solve(variant, 3, planner="exact") for variant in models]
    steps = np.diff([result.value for result in results])

    assert all(result.optimal for result in results)
    assert steps.min() > -1e-9
    assert steps[[0, -1]] == pytest.approx([0, 0], abs=1e-9)


@pytest.mark.slow
def test_the_commands_reach_the_optima_of_dec_tiger(cli):
    run = ("dectiger", "--horizon", 3, "--json")
    assert cli("solve", *run, "--centralised").json["value"] == pytest.approx(13.0155, abs=1e-4)
    assert cli("solve", *run, "--delay", 1).json["value"] == pytest.approx(8.815, abs=1e-4)
    assert cli("bound", *run, "--link", "0,1", "--loss", 1).json["upper"] < 8.8
    assert "drop --delay" in cli("solve", *run, "--centralised", "--delay", 1).err


def test_only_messages_that_can_occur_are_stored():
    assert len(dp.communicating("dectiger").states) == 2 * (1 + 4)
    assert len(dp.communicating("dectiger", links=[(0, 1)]).states) == 2 * (1 + 2)
    assert len(dp.communicating("dectiger", 5, loss=1).states) == 2


@pytest.mark.slow
def test_a_ring_of_a_large_team_is_built_and_all_links_are_refused():
    team = dp.load("fire-fighting-graph", params={"agents": 100})
    ring = dp.communicating(team, links=[(k, (k + 1) % 100) for k in range(100)])

    assert ring.observations[7] == dp.communicating(team, 1, 0.5, [(0, 7)]).observations[7]
    for too_large in (
        lambda: dp.communicating(team),
        lambda: dp.communicating("mars-rovers", 6),
        lambda: dp.communicating(random_factored(0), 10**9),
    ):
        with pytest.raises(dp.TooLargeError, match="links"):
            too_large()
    with pytest.raises(dp.TooLargeError, match="for one agent; centralise a smaller team"):
        dp.centralised(team)


def test_the_work_for_each_sender_does_not_grow_with_the_team(monkeypatch):
    observes_at_first = flattening.observes_at_first
    passes = []

    def counted(network):
        passes.append(network)
        return observes_at_first(network)

    monkeypatch.setattr(flattening, "observes_at_first", counted)
    growth.ring(20)()

    assert len(passes) == 1


@pytest.mark.parametrize(
    "given",
    [{"delay": -1}, {"loss": 2}, {"links": [(0, 0)]}, {"links": [0, 1]}, {"links": [(0, 2)]}],
)
def test_bad_arguments_are_refused(given):
    with pytest.raises(dp.InputError, match=next(iter(given))[:4]):
        dp.communicating("dectiger", **given)
