import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from benchmarks.application_models import order_up_to, supply_chain
from decpomdp_envs.controllers.c_header import to_c_header
from tests.support import random_model
from tests.tasks import pumps

SAMPLE = Path(__file__).with_name("samples") / "named-v3.json"


def listening(agent, stage, observation, lead):
    lead = counted(agent, stage, observation, lead, "listen")
    return {2: "open-right", -2: "open-left"}.get(lead, "listen")


def counted(agent, stage, observation, lead, action):
    if action != "listen":
        return "opened"
    return 0 if lead in (None, "opened") else lead + (1 if observation == "hear-left" else -1)


def returns_by_hand(model, act, remember, period, horizon):
    """Plays the functions themselves through every outcome."""

    def value(state, decision, seen, memories):
        if decision == horizon:
            return 0.0
        total = 0.0
        stage = decision % period
        options = [act(k, stage, seen[k], memories[k]).items() for k in range(2)]
        for (one, p), (other, q) in itertools.product(options[0], options[1]):
            actions = (one, other)
            kept = [remember(k, stage, seen[k], memories[k], actions[k]) for k in range(2)]
            for chance, following, observed, reward in model.outcomes(state, actions):
                total += p * q * chance * (reward + value(following, decision + 1, observed, kept))
        return total

    return sum(p * value(s, 0, ["start"] * 2, [None] * 2) for s, p in enumerate(model.start))


@pytest.mark.parametrize("length", [{}, {"period": 2}, {"horizon": 4}])
def test_a_rule_earns_what_playing_its_functions_earns(length):
    model = random_model(1, states=2, actions=(2, 2))

    def act(agent, stage, observation, memory):
        chance = (1 + agent + stage + (observation == 1) + 2 * (memory or 0)) / 13
        return {0: chance, 1: 1 - chance} if observation == 0 else {int(chance > 0.3): 1}

    def remember(agent, stage, observation, memory, action):
        return None if observation == "start" else ((memory or 0) + observation + action) % 3

    controller = dp.Controller.from_rule(model, act, remember, **length)

    expected = returns_by_hand(model, act, remember, next(iter(length.values()), 1), 4)
    assert planners.evaluate(model, controller, horizon=4) == pytest.approx(expected)
    assert controller.loop_to == (None if "horizon" in length else 0)


def test_it_finds_the_memory_states_and_stores_alike_agents_once(tmp_path):
    controller = dp.Controller.from_rule("dectiger", listening, counted)
    controller.save(tmp_path / "c.json")

    assert controller.memory == (4, 4)  # just opened, and a lead of -1, 0 or 1
    assert json.loads((tmp_path / "c.json").read_text())["agents"][1] == {"same_as": 0}
    assert planners.evaluate("dectiger", controller, horizon=3) == pytest.approx(5.1908125)


def test_ordering_up_to_5_and_4_costs_89_49_also_from_a_file(tmp_path):
    dp.save(supply_chain(), tmp_path / "chain.npz")
    seen = set()
    dp.Controller.from_rule(tmp_path / "chain.npz", lambda *given: seen.add(given[2]) or 0)

    value = planners.evaluate(supply_chain(), order_up_to(5, 4), horizon=24)
    assert value == pytest.approx(-89.49, abs=0.005)
    assert {"start", (3, 1)} <= seen


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: "lisen", "unknown action 'lisen'; did you mean 'listen'"),
        (lambda: 0, "unknown action 0; return one of 'listen'"),
        (lambda: ["listen"], "unknown action"),
        (lambda: {"listen": 0.5}, "sum to 0.5"),
        (lambda: {"listen": "half"}, "must be from 0 to 1"),
        (lambda: 1 / 0, "act raised ZeroDivisionError"),
    ],
)
def test_an_error_names_the_agent_the_stage_and_the_observation(answer, message):
    def act(*given):
        return answer() if given[:3] == (1, 2, "hear-right") else "listen"

    with pytest.raises(
        dp.InputError, match=f"agent 1, stage 2, observation 'hear-right'.*{message}"
    ):
        dp.Controller.from_rule("dectiger", act, horizon=3)


def test_bad_memories_lengths_and_masks_are_refused():
    def listen(*_):
        return "listen"

    with pytest.raises(dp.InputError, match="not hashable"):
        dp.Controller.from_rule("dectiger", listen, lambda *_: [])
    with pytest.raises(dp.TooLargeError, match="cap any count"):
        dp.Controller.from_rule("dectiger", listen, lambda *given: (given[3] or 0) + 1)
    with pytest.raises(dp.InputError, match="not both"):
        dp.Controller.from_rule("dectiger", listen, period=2, horizon=3)
    model = pumps(2)
    action = model.actions[0][np.argwhere(~model.allowed[0])[0, 1]]
    with pytest.raises(dp.InputError, match=f"{model.agents[0]}.*forbidden action"):
        dp.Controller.from_rule(model, lambda *_: action)


def crews(*names):
    builder = dp.FactoredBuilder()
    builder.state("pump", 2, start=0)
    builder.transition("pump", ["pump"], lambda _: {0: 0.5, 1: 0.5})
    for name in names:
        builder.agent(name, actions=["run", "repair"], observations=["green", "red"])
        builder.observation(name, ["pump'"], ["green", "red"].__getitem__)
        builder.reward([name, "pump"], lambda action, pump: (action == "repair") == pump)
    return builder.build()


def twice_red(model):
    return dp.Controller.from_rule(
        model,
        lambda agent, stage, seen, before: "repair" if seen == before == "red" else "run",
        lambda agent, stage, seen, before, action: seen,
    )


def test_a_policy_takes_and_returns_names_from_a_stored_file(tmp_path):
    written = twice_red(crews("north", "south"))
    written.save(tmp_path / "c.json")
    policy = dp.ControllerPolicy(SAMPLE, names=True)

    assert (tmp_path / "c.json").read_text() == SAMPLE.read_text()
    answers = [policy({"north": colour})["north"] for colour in ("start", "red", "red", "green")]
    assert answers == ["run", "run", "repair", "run"]
    assert list(policy.memory) == ["north", "south"]
    with pytest.raises(dp.InputError, match=r"'south' has no observation 'Red'.*'red'"):
        policy({"south": "Red"})
    assert dp.ControllerPolicy(SAMPLE)({"agent_0": 2}) == {"agent_0": 0}


def test_names_reach_plans_flattened_models_and_files(tmp_path):
    model = crews("north", "south")
    for name in ("flat.npz", "flat.dpomdp"):
        dp.save(model.flatten(), tmp_path / name)
        assert dp.load(tmp_path / name).agents == ("north", "south")

    assert planners.solve(model, 2).controller.agents == ("north", "south")
    assert dp.Controller(twice_red(model).tables, 0, model.flatten()).agents == model.agents
    assert dp.load("dectiger").agents == ("agent_0", "agent_1")


def test_names_stay_text_in_the_listing_and_the_header(cli, tmp_path):
    controller = twice_red(crews('a"*/\n', "b\x1b[31m"))
    controller.save(tmp_path / "c.json")

    assert cli("show", tmp_path / "c.json").out.startswith('a"*/\\n and b\\x1b[31m\n')
    assert '"a\\042\\052/\\012",' in to_c_header(controller)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"names": ["north"]}, "1 for 2 agents"),
        ({"names": ["north", "north"]}, "distinct"),
        ({"source_memory": 0}, "count from 1"),
        ({"version": 2}, "unknown key 'names'"),
    ],
)
def test_bad_optional_keys_are_refused(tmp_path, change, message):
    (tmp_path / "c.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(dp.InputError, match=message):
        dp.Controller.load(tmp_path / "c.json")


@pytest.mark.parametrize(
    "values",
    [
        [False, True],
        [np.False_, np.True_],
        [0.5, -1e-7, float("inf")],
        [np.float32(0.5), np.float64(2.25)],
        [None, "fog"],
        [(np.int64(0), np.int64(1)), (np.float64(0.5), np.True_), (None, "fog")],
        ["1.10", "1e3", "nan"],
    ],
    ids=str,
)
def test_a_rule_gets_the_values_that_the_model_was_given(values, tmp_path):
    def step(state, actions):
        return [(1 / len(values), 0, (value,), 0.0) for value in values]

    dp.save(dp.DecPOMDP.from_rules({0: 1}, step, actions=[values]), tmp_path / "model.npz")
    observed = set()
    taken = set()

    def act(agent, stage, observation, memory):
        observed.add(observation)
        return values[0] if observation == "start" else observation

    dp.Controller.from_rule(tmp_path / "model.npz", act, lambda *given: taken.add(given[-1]))

    assert (observed, taken) == ({"start", *values}, set(values))


def test_a_rule_can_test_an_alarm_for_truth():
    def step(is_broken, actions):
        return [(0.5, alarm, (alarm,), float(actions[0] == is_broken)) for alarm in (False, True)]

    model = dp.DecPOMDP.from_rules(
        {False: 0.5, True: 0.5}, step, actions=[2], first_observations=lambda alarm: {(alarm,): 1}
    )
    rule = dp.Controller.from_rule(model, lambda agent, stage, alarm, memory: 1 if alarm else 0)

    assert planners.evaluate(model, rule, horizon=10) == 10
