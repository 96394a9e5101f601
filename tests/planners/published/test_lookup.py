import dataclasses
import math
import re

import numpy as np
import pytest

import decpomdp_envs as dp
import planners
from planners.published.figures import published_ablations, published_values
from planners.published.lookup import SIZES
from tests.support import PUBLIC_FILES, ROOT, needs_public_files, random_model


def tiger_from_arrays(reward=0.0, hearing=0.0, start=0.0, **settings):
    """Dec-Tiger with no names, and with its numbers moved by the amounts given."""
    tiger = dp.load("dectiger")
    transitions = np.full((9, 2, 2), 0.5)
    observing = np.full((9, 2, 4), 0.25)
    transitions[0] = np.eye(2)
    observing[0] = [np.outer(ear, ear).ravel() for ear in ([0.85, 0.15], [0.15, 0.85])]
    observing[0, 0, :2] += [hearing, -hearing]
    rewards = tiger.expected_reward + reward
    first = [0.5 + start, 0.5 - start]
    sizes = {"actions": [3, 3], "observations": [2, 2]}
    return dp.DecPOMDP.from_arrays(transitions, observing, rewards, first, **sizes, **settings)


def test_the_best_value_comes_with_its_source():
    best = planners.reference("dectiger", 100)

    assert (best.value, best.kind, best.method, best.decimals) == (170.91, "lower", "PF-MAA*", 2)
    assert "Koops" in best.source
    with pytest.raises(dataclasses.FrozenInstanceError):
        best.value = 0


def test_a_proven_optimum_outranks_a_figure_that_was_rounded_up():
    best = planners.reference("box-pushing", 5)  # another planner's is printed as 107.73

    assert (best.value, best.kind) == (107.729851, "optimal")


def test_an_upper_bound_is_not_a_value_that_was_reached():
    assert planners.reference("box-pushing", 100).value == 2433.51


@pytest.mark.parametrize("number", ["reward", "hearing", "start"])
def test_a_model_is_recognised_by_its_numbers_within_the_tolerance(number):
    assert planners.reference(tiger_from_arrays(**{number: 5e-10}), 3).value == 5.190812
    assert planners.reference(tiger_from_arrays(**{number: 5e-9}), 3) is None


def test_first_observations_make_another_problem():
    assert planners.reference(tiger_from_arrays(first_observations=np.eye(4)[[0, 3]]), 3) is None


def test_the_start_tells_the_two_tigers_apart():
    assert planners.reference(tiger_from_arrays(start=0.3), 2).value == 5.695


def test_the_discount_is_respected():
    assert planners.reference(dp.load("dectiger", discount=0.9), 3).value == 3.6446
    assert planners.reference(dp.load("dectiger", discount=0.9), math.inf).value == 13.5
    assert planners.reference(dp.load("dectiger", discount=0.95), 3) is None


def test_nothing_is_published_for_other_horizons_or_models():
    assert planners.reference("dectiger", 11) is None
    assert planners.reference(random_model(0, states=2, actions=(3, 3)), 3) is None


def test_a_bad_horizon_is_refused():
    with pytest.raises(dp.InputError, match="horizon"):
        planners.reference("dectiger", 0)


@pytest.mark.parametrize("name", sorted({row.model for row in published_values()}))
def test_every_model_with_figures_is_recognised(name):
    assert name in SIZES
    assert planners.reference(name, 2).model == name


@needs_public_files
@pytest.mark.parametrize(
    ("file", "discount", "value"),
    [
        ("recycling.dpomdp", None, 6.8),
        ("recycling.dpomdp", 1, 7.0),
        ("GridSmall.dpomdp", 1, 0.91),
        ("boxPushingUAI07.dpomdp.gz", None, 17.6),
        ("fireFighting_2_3_3.dpomdp.gz", None, -4.383496),
    ],
)
def test_the_public_files_are_recognised(file, discount, value):
    model = dp.load(PUBLIC_FILES / "masplan" / file, discount=discount)

    assert planners.reference(model, 2).value == value


def test_figures_are_compared_at_their_own_precision():
    figure = planners.reference("dectiger", 100)

    assert [figure.is_reached_by(v) for v in (170.904, 170.906)] == [False, True]
    assert [figure.is_exceeded_by(v) for v in (170.919, 170.921)] == [False, True]


def test_a_row_has_a_memory_size_where_its_method_has_one():
    assert {row.memory for row in published_values() if "RS-CPI" in row.method} == {1, 2, 3, 4}
    assert {row.memory for row in published_values() if "RS-CPI" not in row.method} == {None}
    assert len(published_ablations()) == 30 * 4


def test_only_reports_read_the_published_values():
    readers = {
        path.relative_to(ROOT / "planners").parts[0]
        for path in (ROOT / "planners").rglob("*.py")
        if re.search(r"planners\.published|planners\.reference|import reference", path.read_text())
    }

    assert readers <= {"__init__.py", "cli", "experiments", "published"}
