import itertools

import numpy as np
import pytest

import decpomdp_envs as dp
from decpomdp_envs.benchmarks.registry import BENCHMARKS
from tests.check_values import assert_same_numbers, check_values
from tests.support import PUBLIC_FILES, ROOT, needs_public_files

# The MASPlan file, its number of states, and its random and reactive values over five decisions.
CLASSIC = {
    "dectiger": ("dectiger.dpomdp", 2, -231.1111111111, -257.165625),
    "dectiger-skewed": ("dectiger_skewed.dpomdp", 2, -231.1111111111, -224.165625),
    "recycling": ("recycling.dpomdp", 4, 4.1408336867, 2.22),
    "box-pushing": ("boxPushingUAI07.dpomdp.gz", 100, -2.6699063904, -10.2963628),
    "mars-rovers": ("Mars.dpomdp.gz", 256, -7.2656897153, -13.2634),
    "broadcast": ("broadcastChannel.dpomdp", 4, 1.790371875, 3.543200751),
    "grid-small": ("GridSmall.dpomdp", 16, 0.9283831234, 1.0181749504),
    "grid-3x3": ("Grid3x3corners.dpomdp.gz", 81, 0.0194507397, 0.0021222),
    "fire-fighting": ("fireFighting_2_3_3.dpomdp.gz", 432, -10.8494364989, -10.9709199608),
}


@pytest.mark.parametrize("name", CLASSIC)
def test_a_built_in_gives_the_check_values_of_its_file(name):
    model = dp.load(name)

    assert (len(model.states), *check_values(model)) == pytest.approx(CLASSIC[name][1:], abs=1e-9)
    assert model.discount == 1


@needs_public_files
@pytest.mark.parametrize("name", CLASSIC)
def test_a_built_in_equals_its_file(name):
    assert_same_numbers(dp.load(name), dp.load(PUBLIC_FILES / "masplan" / CLASSIC[name][0]), 1e-9)


@pytest.mark.parametrize("name", ["dectiger", "broadcast"])
def test_a_family_with_two_agents_is_the_classic(name):
    assert dp.load(f"{name}-n", params={"agents": 2}) == dp.load(name)


def test_three_agents_share_the_tigers_attack():
    model = dp.load("dectiger-n", params={"agents": 3})
    rewards = model.expected_reward[:, 0].reshape(3, 3, 3)  # listen, the tiger's door, the safe one

    assert [rewards[0, 0, 0], rewards[2, 2, 2], rewards[0, 2, 2]] == [-3, 30, 19]
    assert [rewards[1, 2, 2], rewards[1, 1, 0], rewards[1, 1, 1]] == [-100, -51, -100 / 3]
    assert model.outcomes(0, 0)[0] == (pytest.approx(0.85**3), 0, (0, 0, 0), -3)


def test_the_channel_pays_only_for_one_sender_with_a_message():
    model = dp.load("broadcast-n", params={"agents": 3})

    for joint, sends in enumerate(itertools.product([1, 0], repeat=3)):
        for state, name in enumerate(model.states):
            paid = sum(sends) == 1 and name[1 + sends.index(1)] == "1"
            assert model.expected_reward[joint, state] == paid


def test_the_fire_family_is_the_classic_without_rounding_or_places():
    family = dp.load("fire-fighting-n")
    classic = dp.load("fire-fighting")

    def by_fires(outcomes, places):
        table = np.zeros((27, 2, 2))
        for chance, state, seen, _ in outcomes:
            table[state // places][seen] += chance
        return table

    gaps = [
        np.abs(by_fires(family.outcomes(s, a), 1) - by_fires(classic.outcomes(16 * s, a), 16)).max()
        for s, a in itertools.product(range(27), range(9))
    ]
    assert 0 < max(gaps) <= 0.002


def test_the_fire_family_takes_every_size():
    model = dp.load("fire-fighting-n", params={"agents": 3, "houses": 2, "levels": 4})

    assert (len(model.states), model.actions) == (16, (("go1", "go2"),) * 3)
    # Two agents put out house 1; one lowers house 2 with 0.6, since its neighbour was burning.
    assert model.expected_reward[1, model.states.index("f3_f3")] == pytest.approx(-2.4)


@pytest.mark.parametrize("name", BENCHMARKS)
def test_every_built_in_is_documented_under_the_same_headings(name):
    pages = [path.read_text("utf-8") for path in (ROOT / "docs" / "benchmarks").glob("*.md")]
    (page,) = [page for page in pages if f'dp.load("{name}"' in page and "## Story" in page]

    headings = [line[3:] for line in page.splitlines() if line.startswith("## ")]
    assert headings == ["Story", "States", "Actions", "Observations", "Rewards", "Quirks", "Source"]
