"""Models of other people's environments, and their controllers back in those."""

import gymnasium
import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.strangers import Corridor, Guess, Relay
from tests.tasks import courier

from_env = dp.DecPOMDP.from_env


def test_the_observations_of_reset_are_kept_and_global_generators_are_restored():
    env = Guess()
    before = np.random.get_state()[1].copy()  # noqa: NPY002

    model = from_env(env, lambda env: env.door, budget=12_000)

    assert np.array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    assert env.calls == model.samples <= 12_000
    result = planners.solve(model, 5)
    assert (result.value, result.estimated) == (pytest.approx(0.7333, abs=0.03), True)
    assert planners.simulate(env, result.controller, episodes=3000).mean == pytest.approx(
        0.7333, abs=0.03
    )


def test_a_seed_gives_one_model():
    first, same, other = (
        from_env(Guess(), lambda env: env.door, seed=seed, budget=300) for seed in (0, 0, 1)
    )

    assert first == same != other


def test_agents_with_names_and_masks_may_leave(tmp_path):
    env = Relay()
    model = from_env(env, budget=3000)
    planners.solve(model, 4).controller.save(path := tmp_path / "relay.json")
    policy = dp.ControllerPolicy(path, env=env)

    assert list(policy(env.reset()[0])) == list(policy.memory) == ["the scout", "the runner"]
    found = planners.simulate(env, path, episodes=50)
    assert (found.mean, found.unseen_observations) == (0.5, 0)
    assert planners.evaluate(model, path) == pytest.approx(0.5)


@pytest.mark.parametrize(("team_reward", "value"), [("mean", -0.5), ("sum", -1)])
def test_sure_steps_get_few_samples_and_termination_ends(team_reward, value):
    model = from_env(Corridor(), lambda env: env.place, team_reward)
    result = planners.solve(model, 10)

    assert model.samples - 11 * model.step_limit < 10_000  # those episodes look at the limit
    assert [name for name, ends in zip(model.states, model.terminal, strict=True) if ends] == ["4"]
    assert (
        result.value
        == planners.simulate(
            Corridor(), result.controller, episodes=2, team_reward=team_reward
        ).mean
        == value
    )


def test_a_limit_on_steps_makes_no_terminal_state():
    for env in (gymnasium.wrappers.TimeLimit(Corridor(), 5), Corridor(limit=5)):
        model = from_env(env, lambda env: env.unwrapped.place, budget=2000)

        assert (len(model.states), model.terminal.sum(), model.step_limit) == (5, 1, 5)


def test_what_stayed_unexplored_is_noted_and_never_planned_for(caplog):
    model = from_env(Corridor(length=50), lambda env: env.place, budget=40)

    assert (model.samples, model.states[-1]) == (40, "unexplored")
    assert "stayed unexplored" in caplog.text
    assert planners.solve(model, 60, planner="random").value == pytest.approx(-30)


def test_an_observation_that_was_never_seen_is_counted_and_gets_an_allowed_action():
    env = Relay()
    policy = dp.ControllerPolicy(planners.solve(from_env(env, budget=500), 2).controller, env=env)
    observations, _ = env.reset()
    observations["the scout"] = {"view": (7,), "action_mask": np.int8([0, 1, 0])}

    assert (policy(observations)["the scout"], policy.unseen_observations) == (1, 1)


def test_a_mask_that_only_the_info_tells_is_part_of_the_observation():
    class Secretive(Guess):
        def reset(self, **given):
            return 0 * super().reset(**given)[0], {
                "action_mask": np.arange(1, 4) != self.door % 3 + 1
            }

    env = Secretive()
    controller = planners.solve(from_env(env, lambda env: env.door, budget=600), 1).controller

    assert planners.simulate(env, controller, episodes=30).mean == 1
    with pytest.raises(dp.InputError, match="with the infos too"):
        dp.ControllerPolicy(controller, env=env)(env.reset()[0])


def test_a_key_that_is_not_markov_is_warned_of(recwarn):
    from_env(Guess(), lambda env: env.door, budget=3000)
    assert not recwarn.list

    with pytest.warns(UserWarning, match="not Markov"):
        from_env(Guess(), lambda env: 0, budget=3000)


@pytest.mark.parametrize(
    ("env", "state", "cause"),
    [
        (gymnasium.make("Pendulum-v1"), lambda env: 0, "actions must be Discrete"),
        (
            gymnasium.make("CartPole-v1"),
            lambda env: env.unwrapped.state,
            "states, so these seem to have no end",
        ),
        (gymnasium.make("CartPole-v1"), None, "no method state"),
        (Corridor(), "place", "must be a function"),
        (dp.aec_env("dectiger", 2), None, "aec_to_parallel"),
    ],
)
def test_what_cannot_be_estimated_is_refused(env, state, cause):
    with pytest.raises(dp.InputError, match=cause):
        from_env(env, state)


def test_a_controller_for_another_environment_is_refused():
    controller = planners.solve("dectiger", 2).controller

    with pytest.raises(dp.InputError, match="actions and the environment's have"):
        planners.simulate(Corridor(), controller)
    with pytest.raises(dp.InputError, match="knows none"):
        planners.simulate(Relay(), controller, episodes=2)


@pytest.mark.parametrize(
    ("view", "encoding"), [(dp.parallel_env, "one-hot"), (dp.gym_env, "index")]
)
def test_our_own_environment_serves_as_a_stranger(view, encoding):
    env = view(courier(), 3, encoding=encoding)
    result = planners.solve(from_env(env, budget=8000), 3)

    assert planners.simulate(env, result.controller, episodes=100).mean == pytest.approx(7)
    assert result.value == pytest.approx(7)


@pytest.mark.parametrize("budget", [None, 9000])
@pytest.mark.parametrize("is_paired", [False, True])
def test_a_simulator_has_first_observations(budget, is_paired):
    def reset(rng):
        door = int(rng.integers(3))
        return (door, (door,)) if is_paired else door

    model = dp.DecPOMDP.from_simulator(
        reset,
        lambda door, actions, rng: ("out", (0,), actions[0] == door),
        actions=[3],
        samples=50,
        terminal=lambda door: door == "out",
        allowed=lambda agent, seen: [0, 1],
        metrics={"steps": lambda *_: 1},
        first_observations=is_paired or (lambda door: {(door,): 1}),
        budget=budget,
    )
    result = planners.solve(model, 2)

    assert result.value == pytest.approx(1 - model.start[model.states.index("2")])
    assert result.metrics == {"steps": pytest.approx(1)}


@pytest.mark.slow
def test_frozen_lake_is_planned_near_its_optimum():
    env = gymnasium.make("FrozenLake-v1")
    table = env.unwrapped.P
    values = np.zeros(16)
    for _ in range(100):
        values = [
            max(
                sum(p * (r + values[s] * (not ends)) for p, s, r, ends in outcomes)
                for outcomes in table[k].values()
            )
            for k in range(16)
        ]

    controller = planners.solve(from_env(env, lambda env: env.unwrapped.s), 100).controller

    assert planners.simulate(env, controller, episodes=10_000).mean == pytest.approx(
        values[0], abs=0.02
    )


class Scattered(gymnasium.Env):
    """It begins in one of many places, and stays there for two steps."""

    action_space = gymnasium.spaces.Discrete(2)
    observation_space = gymnasium.spaces.Discrete(1)

    def __init__(self, places):
        self.places = places
        self.calls = 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.place = int(self.np_random.integers(self.places))
        self.steps = 0
        self.calls += 1
        return 0, {}

    def step(self, action):
        self.steps = self.steps + 1
        self.calls = self.calls + 1
        return 0, 0.0, self.steps == 3, False, {}

    def state(self):
        return self.place, min(self.steps, 1)


@pytest.mark.slow
def test_too_many_first_states_are_refused_soon_and_for_that_reason():
    with pytest.raises(dp.TooLargeError, match="too many states for tables"):
        from_env(env := Scattered(10**7))
    assert env.calls < 9000
    assert len(from_env(Scattered(10**7), budget=8000).states) > 3000
