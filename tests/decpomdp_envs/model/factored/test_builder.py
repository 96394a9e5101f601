import copy
import itertools
import math
import pickle
from collections import defaultdict

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from tests.support import first_situations, random_controller
from tests.teams import random_factored, random_rules, tiger_pairs


def lamp():
    builder = dp.FactoredBuilder()
    builder.state("lamp", ["off", "on"], "off")
    builder.agent("hand", ["wait", "press"], ["dark", "bright"])
    builder.observation("hand", ["lamp'"], {"off": "dark", "on": "bright"}.get)
    return builder


def branches(rules, values):
    """Every way that the declared rules can fall, by calling them one after another."""
    if not rules:
        yield 1.0, values
        return
    method, name, parents, rule = rules[0]
    given = [values[parent] for parent in parents]
    if method == "count":
        answers = {min(given.count(1), 2): 1}
    elif method == "reward":
        name = "paid"
        answers = {values["paid"] + rule(*given): 1}
    else:
        name = {"helper": name, "transition": f"{name}'"}.get(method, (name,))
        answers = rule(*given)
    for value, chance in answers.items():
        for later, final in branches(rules[1:], {**values, name: value}) if chance else ():
            yield chance * later, final


@pytest.mark.parametrize("seed", range(8))
def test_flattening_gives_what_the_rules_say(seed):
    (states, team, rules) = random_rules(seed)
    flat = random_factored(seed).flatten()
    step = [rule for rule in rules if rule[0] != "first_observation"]
    first = [rule for rule in rules if rule[0] == "first_observation"]
    all_states = list(itertools.product(range(2), repeat=3))
    beginnings = defaultdict(float)

    for index, state in enumerate(all_states):
        values = dict(zip(states, state, strict=True))
        for chance, final in branches(first, values):
            observations = tuple(final.get((name,), 2) for name in team)
            beginnings[index, observations] += chance * math.prod(
                (0.7, 0.3)[value] for value in state
            )
        for actions in itertools.product(range(2), repeat=2):
            expected = defaultdict(float)
            given = {**values, **dict(zip(team, actions, strict=True)), "paid": 0}
            for chance, final in branches(step, given):
                after = all_states.index(tuple(final[f"{name}'"] for name in states))
                expected[
                    after, tuple(final[(name,)] for name in team), round(final["paid"], 9)
                ] += chance
            found = {(s, y, round(r, 9)): p for p, s, y, r in flat.outcomes(index, actions)}
            assert found == pytest.approx(dict(expected))
    assert {(s, y): p for p, s, y in first_situations(flat)} == pytest.approx(dict(beginnings))


def test_one_pair_of_tigers_is_dec_tiger():
    assert planners.reference(tiger_pairs(1).flatten(), 3).model == "dectiger"


def test_many_coins_flatten_through_their_sum():
    builder = lamp()
    for k in range(60):
        builder.helper(f"coin{k}", 2, [], lambda: {0: 0.5, 1: 0.5})
    builder.total("heads", [f"coin{k}" for k in range(60)])
    builder.transition("lamp", ["heads"], lambda heads: "on" if heads == 30 else "off")
    builder.reward(["lamp'"], lambda lamp: lamp == "on")

    assert builder.build().flatten().expected_reward == pytest.approx(math.comb(60, 30) / 2**60)


def test_a_total_adds_values_and_a_count_may_read_it():
    builder = lamp()
    builder.count("twelves", ["sum"], 12)
    builder.state("five", [5, 0], 5)
    builder.transition("five", ["five"], int)
    builder.helper("two", [7, 2], [], lambda: 2)
    builder.total("sum", ["five", "five'", "two"])
    builder.transition("lamp", ["lamp"], str)
    builder.reward(["sum", "twelves"], lambda total, twelves: total + 100 * twelves)

    assert set(builder.build().flatten().expected_reward.ravel()) == {112, 2}


def test_a_rule_written_in_a_loop_keeps_that_turns_values():
    builder = lamp()
    builder.transition("lamp", ["lamp"], str)

    def weight():
        return 10**k

    for k in range(3):
        builder.reward([], lambda: k * weight())  # noqa: B023
    script = {"builder": builder}
    exec("for j in range(3): builder.reward([], lambda: j * 1000)", script)

    assert builder.build().flatten().expected_reward[0, 0] == 3210


@pytest.mark.parametrize(
    ("parents", "rule", "message"),
    [
        (["lamb"], str, "transition of 'lamp' has the unknown parent 'lamb'; did you mean 'lamp'"),
        (["hand'"], str, "only a state variable takes a prime"),
        (["lamp'"], str, "cycle within one step: lamp' -> lamp'"),
        ("lamp", str, "must be a list of names"),
        (["lamp"], "on", "must be a function"),
        (
            ["lamp", "hand"],
            lambda *both: {"on": 0.5 + 0.5 * (both != ("on", "wait"))},
            "of 'lamp', for lamp=on, hand=wait, sums to 0.5",
        ),
        (["hand"], lambda _: {"on": 1.5, "off": -0.5}, "hand=wait, has the probability -0.5"),
        (["hand"], lambda _: {"on": math.nan}, "hand=wait, has the probability nan"),
        (["hand"], lambda _: {"on": "1"}, "'1' as a probability"),
        (["hand"], lambda _: "onn", "hand=wait, gives 'onn', .* did you mean 'on'"),
        (["hand"], lambda _: [0.5, 0.5], "a dict from values to probabilities"),
        (["hand"], {"wait": "on"}.__getitem__, "hand=press, raised KeyError"),
        (["hand"], lambda: "on", "one argument for each of its 1 parents"),
        (["lamp"] * 40, pytest.fail, "'lamp' needs a table over lamp, .* use count"),
    ],
)
def test_a_bad_rule_is_named_with_its_parents_values(parents, rule, message):
    builder = lamp()

    with pytest.raises(dp.InputError, match=message):  # noqa: PT012
        builder.transition("lamp", parents, rule)
        builder.build()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda b: b.state("fan", 2, 0), "transition rule of 'fan' is missing"),
        (lambda b: b.agent("foot", 2, 2), "observation rule of 'foot' is missing"),
        (lambda b: b.state("hand", 2, 0), "'hand' is declared twice"),
        (lambda b: b.state("fan'", 2, 0), "does not end in a prime"),
        (lambda b: b.state("fan", [1, 1.0], 1), "are equal"),
        (lambda b: b.state("fan", 10**12, 0), "values of 'fan', and the limit"),
        (lambda b: b.transition("lamp", [], str), "given twice"),
        (lambda b: b.transition("lump", [], str), "names no declared state; did you mean 'lamp'"),
        (lambda b: b.first_observation("hand", ["hand"], str), "cannot read 'hand'"),
        (lambda b: b.reward(["hand"], lambda _: math.inf), "hand=wait, gives inf"),
        (lambda b: b.reward(["hand"], lambda _: None), "None as a reward"),
        (lambda b: b.count("n", ["hand"], "prss"), "no parent of the count 'n' has the value"),
        (lambda b: b.count("n", ["n"], 1), "cycle"),
        (lambda b: b.total("n", ["hand"]), "cannot add 'hand'"),
        (lambda b: (b.state("f", 2, {0: 0.3}), b.transition("f", ["f"], int)), "start of 'f' sums"),
    ],
)
def test_a_bad_declaration_is_named(declare, message):
    builder = lamp()
    builder.transition("lamp", ["lamp"], str)

    with pytest.raises(dp.InputError, match=message):  # noqa: PT012
        declare(builder)
        builder.build()


def test_a_team_needs_an_agent():
    with pytest.raises(dp.InputError, match="no agent"):
        dp.FactoredBuilder().build()


@pytest.mark.parametrize("name", ["aloha", "sysadmin"])
def test_what_needs_tables_refuses_a_large_model_and_names_what_to_use(name):
    model = dp.load(name, params={"agents": 12})
    controller = random_controller(model, 1, memory=1)
    for job in (
        model.flatten,
        lambda: planners.evaluate(model, controller),
        lambda: planners.validate(model, controller),
        lambda: planners.solve(model, 2, planner="exact"),
        lambda: planners.solve(model, 2, options={"flatten": True}),
        lambda: planners.solve_mdp(model, 2),
    ):
        with pytest.raises(dp.TooLargeError, match=r"'auto'.*`simulate`"):
            job()


def test_a_model_is_a_value():
    model = random_factored(0)

    assert model == random_factored(0) == pickle.loads(pickle.dumps(model)) == copy.deepcopy(model)
    others = [random_factored(1), dp.load(model, discount=0.5), model.flatten()]
    assert len({variant.digest for variant in (model, *others)}) == 4
    with pytest.raises(AttributeError):
        model.discount = 0.5
    with pytest.raises(AttributeError):
        model.actions = ()


def test_agents_may_differ_in_whether_they_observe_the_start(tmp_path):
    builder = dp.FactoredBuilder()
    builder.state("coin", 2, {0: 0.5, 1: 0.5})
    builder.transition("coin", ["coin"], int)
    for name in ("blind", "seeing"):
        builder.agent(name, 2, 2)
        builder.observation(name, [], lambda: 0)
        builder.reward([name, "coin"], np.equal)
    builder.first_observation("seeing", ["coin"], int)
    flat = builder.build().flatten()
    dp.save(flat, tmp_path / "flat.npz")

    assert dp.load(tmp_path / "flat.npz") == flat
    assert {planners.solve(flat, 1, planner=planner).value for planner in ("auto", "exact")} == {
        1.5
    }
