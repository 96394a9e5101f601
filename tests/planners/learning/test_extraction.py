import collections
import dataclasses
import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from pettingzoo.utils.wrappers import AgentIndicatorParallelV1

import decpomdp_envs as dp
import planners
from planners.learning.acting import ActPolicy
from planners.learning.hidden import snapshot, value_key
from tests.support import first_situations, random_controller, random_model

LISTEN = [1, 0, 0]


def recurrent_network(env, greedy=False):
    """A small random RNN for each agent. It overwrites the `hidden` that it is given."""
    rng = np.random.default_rng(0)
    weights = {
        name: (
            rng.normal(size=(4, 4 + env.observation_space(name).shape[0])),
            rng.normal(size=(env.action_space(name).n, 4)),
        )
        for name in env.possible_agents
    }

    def act(agent, observation, hidden):
        hidden = np.zeros(4) if hidden is None else hidden
        hidden[:] = np.tanh(weights[agent][0] @ np.concatenate([hidden, observation]))
        scores = np.exp(weights[agent][1] @ hidden)
        return (scores == scores.max() if greedy else scores / scores.sum()), hidden

    return act


def value_by_recursion(model, act, horizon, pad, last_action):
    """The value of `act` on two agents, with observations encoded here by hand."""
    action_counts = [len(names) for names in model.actions]
    widths = [len(names) + 1 for names in model.observations]
    actions = [max(action_counts)] * 2 if pad else action_counts
    widths = [max(widths)] * 2 if pad else widths

    def answer(i, stage, seen, hidden, last):
        blocks = [np.eye(widths[i])[seen], np.eye(horizon + 1)[stage]]
        blocks += [np.arange(actions[i]) == last] if last_action else []
        return act(f"agent_{i}", np.concatenate(blocks), None if hidden is None else hidden.copy())

    def value(stage, state, seen, hidden, last):
        answers = [answer(i, stage, seen[i], hidden[i], last[i]) for i in range(2)]
        chances, hidden = zip(*answers, strict=True)
        total = 0.0
        for (first, second), chance in np.ndenumerate(np.outer(*chances)):
            taken = [a if a < n else 0 for a, n in zip((first, second), action_counts, strict=True)]
            for p, after, observations_after, reward in (
                model.outcomes(state, taken) if chance else ()
            ):
                more = stage + 1 < horizon and value(
                    stage + 1, after, observations_after, hidden, taken
                )
                total += chance * p * (reward + model.discount * more)
        return total

    nothing = (None, None)
    return sum(p * value(0, s, y, nothing, nothing) for p, s, y in first_situations(model))


@pytest.mark.parametrize(
    ("greedy", "pad", "last_action", "first_observations"),
    [
        (False, False, False, False),
        (True, False, True, True),
        (False, True, True, False),
        (True, True, False, True),
    ],
)
def test_the_controller_has_the_value_of_the_network(greedy, pad, last_action, first_observations):
    model = random_model(
        1, 2, (2, 3), (2, 1), discount=0.9, zeros=0.4, first_observations=first_observations
    )
    env = dp.parallel_env(model, 3, pad=pad, last_action=last_action)
    act = recurrent_network(env, greedy)

    value = planners.evaluate(model, planners.extract(env, act))

    assert value == pytest.approx(value_by_recursion(model, act, 3, pad, last_action), abs=1e-10)


@pytest.mark.slow
def test_simulating_the_network_agrees_with_its_extracted_value():
    env = dp.parallel_env("recycling", 4, last_action=True)
    act = recurrent_network(env)

    estimate = planners.simulate(env, ActPolicy(env, act), episodes=1000)

    exact = planners.evaluate("recycling", planners.extract(env, act))
    assert estimate.mean == pytest.approx(exact, abs=4 * estimate.stderr)


def test_histories_with_equal_hidden_are_expanded_once():
    calls = collections.Counter()

    def parity(agent, seen, hidden):
        calls[agent] += 1
        bit = (0 if hidden is None else hidden["bit"][0]) ^ (seen == 1)
        return np.eye(3)[bit], {"bit": np.array([bit])}

    controller = planners.extract(dp.parallel_env("dectiger", 100, encoding="index"), parity)

    assert calls == {"agent_0": 1 + 2 + 98 * 4, "agent_1": 1 + 2 + 98 * 4}
    assert controller.memory == (2, 2)


def test_histories_that_behave_alike_are_merged():
    def open_on_two_lefts(agent, seen, hidden):
        history = (*(hidden or ()), int(seen))
        return np.eye(3)[2 * (history[-2:] == (0, 0))], history

    env = dp.parallel_env("dectiger", 9, encoding="index")

    assert planners.extract(env, open_on_two_lefts).memory == (2, 2)


def test_thousands_of_memory_states_are_extracted_and_evaluated():
    def vote_at_the_end(agent, seen, hidden):
        if agent == "agent_1":
            return LISTEN, None
        history = (hidden or 1) * 2 + (seen == 1)
        chance = history / 2**14 if history >= 2**13 else 0
        return [1 - chance, chance, 0], int(history)

    env = dp.parallel_env("dectiger", 13, encoding="index")
    controller = planners.extract(env, vote_at_the_end)

    # The 12 sounds are the digits of the chance, so its mean is linear in the rate of "right".
    chances = [0.5 + rate * (2**12 - 1) / 2**14 for rate in (0.15, 0.85)]
    expected = -26 + (chances[0] * (-101 + 2) + chances[1] * (9 + 2)) / 2
    assert controller.memory == (2**11, 1)
    assert planners.evaluate("dectiger", controller) == pytest.approx(expected)


@pytest.mark.parametrize("horizon", [30, math.inf])
def test_too_many_hidden_states_are_refused_with_a_pointer_to_simulate(horizon):
    env = dp.parallel_env("dectiger", horizon, encoding="index", discount=0.9)

    with pytest.raises(dp.InputError, match=r"more than 100 distinct .* `planners\.simulate`"):
        planners.extract(env, lambda _, y, h: (LISTEN, (*(h or ()), int(y))), max_memory=100)


@pytest.mark.parametrize("first_observations", [False, True])
@pytest.mark.parametrize("counts", [False, True])
def test_an_endless_task_gives_a_loop_with_the_value_of_a_long_one(counts, first_observations):
    model = random_model(2, discount=0.5, first_observations=first_observations)

    def act(agent, seen, hidden):
        weights = 1.0 + (np.arange(2 + (agent == "agent_1")) + seen + (hidden or 0)) ** 2 % 5
        return weights / weights.sum(), (((hidden or 0) + seen) % 3 or None) if counts else None

    endless, long = (
        planners.extract(dp.gym_env(model, horizon, encoding="index"), act)
        for horizon in (math.inf, 50)
    )

    assert (endless.stages, endless.loop_to, endless.memory) == (1, 0, (1 + 2 * counts,) * 2)
    assert planners.evaluate(model, endless) == pytest.approx(planners.evaluate(model, long))


@pytest.mark.parametrize("horizon", [5, math.inf])
def test_a_lone_learner_joins_its_teammates(horizon):
    model = random_model(3, discount=0.8)
    teammates = random_controller(model, 3, loop_to=1)
    chances = np.array([[0.2, 0.3, 0.5], [1, 0, 0], [0, 0.5, 0.5]])
    env = dp.agent_env(model, horizon, agent=1, teammates=teammates, encoding="index")

    controller = planners.extract(env, lambda agent, seen, _: (chances[seen], None))

    learner = np.tile(chances[:, None, :, None], (3, 1, 1, 1, 1))
    expected = dp.Controller([teammates.tables[0], learner], loop_to=1)
    assert planners.evaluate(model, controller) == pytest.approx(
        planners.evaluate(model, expected, horizon=horizon)
    )


@dataclasses.dataclass
class Cell:
    state: np.ndarray


class Slotted:
    __slots__ = ("count",)

    def __init__(self, count):
        self.count = count


@pytest.mark.parametrize(
    "make",
    [
        float,
        lambda n: np.array([n, -0.0 if n else 0.0]),
        lambda n: (np.float32([n]), [None, {"c": n}]),
        lambda n: {n},
        lambda n: collections.deque([n], 3),
        lambda n: Cell(np.array([n])),
        lambda n: SimpleNamespace(n=[n]),
        Slotted,
    ],
)
def test_hidden_states_are_compared_by_value(make):
    assert len({value_key(make(1)), value_key(snapshot(make(1))), value_key(make(2))}) == 2
    assert value_key(make(1)) != value_key(make(2))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (LISTEN, r"must return \(probabilities, hidden\)"),
        ((0, None), "flat list of 3 probabilities"),
        (([0.5, 0.5], None), "flat list of 3 probabilities"),
        (("abc", None), "flat list of 3 probabilities"),
        (([2, -1, 0], None), "softmax"),
        (([0.5, 0.2, 0.2], None), "sum to 1"),
        (([math.nan, 1, 0], None), "sum to 1"),
        ((LISTEN, threading.Lock()), "compared by value"),
    ],
)
def test_a_bad_answer_is_explained(answer, message):
    with pytest.raises(dp.InputError, match=message):
        planners.extract(dp.parallel_env("dectiger", 2), lambda *_: answer)


def test_a_wrapper_that_changes_observations_is_refused():
    env = AgentIndicatorParallelV1(dp.parallel_env("dectiger", 2))

    with pytest.raises(dp.InputError, match="a wrapper changes"):
        planners.extract(env, lambda *_: (LISTEN, None))
