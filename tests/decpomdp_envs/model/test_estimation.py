from collections import Counter

import pytest

import decpomdp_envs as dp


def reset(rng):
    return "cold" if rng.random() < 0.8 else "warm"


def step(state, actions, rng):
    """Heating works with 0.3. Only a warm room can become hot."""
    warmer = {"cold": "warm", "warm": "hot", "hot": "hot"}[state]
    after = warmer if actions[0] == "heat" and rng.random() < 0.3 else state
    return after, [after == "hot", 0], float(after == "hot")


def estimate(reset=reset, step=step, **settings):
    return dp.DecPOMDP.from_simulator(reset, step, actions=[["wait", "heat"], 1], **settings)


def test_frequencies_are_near_the_true_probabilities():
    model = estimate(samples=4000, states=["cold", "warm", "hot"])

    margin = 4 * 0.5 / 4000**0.5
    assert model.start == pytest.approx([0.8, 0.2, 0], abs=margin)
    assert model.expected_reward[1] == pytest.approx([0, 0.3, 1], abs=margin)
    assert model.outcomes(0, 0) == [(1.0, 0, (0, 0), 0.0)]


def test_every_state_met_gets_exactly_the_samples_asked_for():
    calls = Counter()

    def counted(state, actions, rng):
        calls[state, actions] += 1
        return step(state, actions, rng)

    model = estimate(lambda rng: "cold", counted, samples=77)

    assert model.states == ("cold", "warm", "hot")
    assert list(calls.values()) == [77] * 6


def test_the_seed_fixes_the_estimate():
    assert estimate(seed=1) == estimate(seed=1) != estimate(seed=2)


@pytest.mark.parametrize("name", ["m.npz", "m.dpomdp"])
def test_an_estimate_says_so_even_after_saving(tmp_path, name):
    dp.save(estimate(samples=50), tmp_path / name)
    model = dp.load(tmp_path / name, discount=0.5)

    assert model.samples == 50
    assert "estimated from 50 samples" in repr(model)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"samples": 0}, "samples must be a whole number"),
        ({"seed": -1}, "seed"),
        ({"reset": "cold"}, "must be functions"),
        ({"reset": lambda rng: []}, "reset returned .* hashable"),
        ({"step": lambda *_: ("cold", (0, 0))}, r"must return \(next_state"),
        ({"step": lambda *_: ([], (0, 0), 0)}, "hashable"),
        ({"step": lambda *_: ("cold", (0, 0), float("nan"))}, "finite"),
        ({"step": lambda *_: ("cold", 0, 0)}, "one for each of the 2 agents"),
        ({"states": ["cold", "warm"]}, "'hot' is not among the listed states"),
    ],
)
def test_a_bad_simulator_is_refused(settings, message):
    with pytest.raises(dp.InputError, match=message):
        estimate(**settings)
