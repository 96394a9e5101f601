import numpy as np
import pytest

from planners.tabular.choices import OPEN
from planners.tabular.merging import Layer, merged_choices, numbered_rows

ACTIONS, OBSERVATIONS = 2, 4


def random_layers(seed, counts):
    rng = np.random.default_rng(seed)
    layers = []
    for earlier, count in zip((1, *counts), counts, strict=False):
        types = rng.integers(count, size=(earlier, OBSERVATIONS))
        if layers:
            types[rng.random(types.shape) < 0.5] = -1
        layers.append(Layer(types, rng.integers(ACTIONS, size=count)))
    return layers


@pytest.mark.parametrize("seed", range(4))
def test_merged_choices_act_as_the_layers_do_on_every_history(seed):
    layers = random_layers(seed, (4, 9, 12, 12))

    choices = merged_choices(layers, ACTIONS, OBSERVATIONS)

    assert choices.memory < 12
    reached = {(0, 0)}  # pairs of a type and a memory state
    for layer, codes in zip(layers, choices.codes, strict=True):
        following = set()
        for type_, memory in reached:
            for observation in np.flatnonzero(layer.types[type_] >= 0):
                next_type = layer.types[type_, observation]
                action, next_memory = divmod(codes[observation, memory], choices.memory)
                assert action == layer.actions[next_type]
                following.add((next_type, next_memory))
        reached = following
    assert reached


@pytest.mark.parametrize(("second_row", "memory"), [([-1, 1], 1), ([0, 1], 1), ([1, -1], 2)])
def test_types_share_a_memory_state_unless_they_contradict_each_other(second_row, memory):
    layers = [
        Layer(np.array([[0, 1]]), np.array([0, 0])),
        Layer(np.array([[0, -1], second_row]), np.array([0, 1])),
    ]
    assert merged_choices(layers, 2, 2).memory == memory


def test_stages_beyond_the_layers_are_open():
    choices = merged_choices([], ACTIONS, OBSERVATIONS, stages=2)
    assert np.array_equal(choices.codes, np.full((2, OBSERVATIONS, 1), OPEN))


@pytest.mark.parametrize("shape", [(0, 2), (50, 1), (300, 3)])
def test_rows_are_numbered_as_they_first_occur(shape):
    rows = np.random.default_rng(0).integers(-1, 4, shape)
    listed = rows.tolist()
    firsts = sorted({listed.index(row) for row in listed})

    number, first_row = numbered_rows(rows)

    assert first_row.tolist() == firsts
    assert np.array_equal(rows[first_row][number], rows)
