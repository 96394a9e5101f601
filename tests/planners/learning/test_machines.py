"""The forward-backward kernel, against a sum over all paths of the memory."""

import itertools

import numpy as np
import pytest

from planners.learning.demonstrations import NOTHING
from planners.learning.machines import _expected_counts, _Sequences


def test_the_expected_counts_are_those_of_all_paths_of_the_memory():
    rng = np.random.default_rng(0)
    emissions = rng.dirichlet(np.ones(3), (4, 2))
    transitions = rng.dirichlet(np.ones(2), (5, 2))
    sequences = _Sequences(
        rows=rng.integers(4, size=(2, 3)),
        links=rng.integers(5, size=(2, 3)),
        actions=np.array([[2, NOTHING, 1], [0, 1, NOTHING]]),
        lengths=np.array([3, 2]),
        times=np.array([1.0, 3.0]),
    )
    emitted = np.zeros_like(emissions)
    moved = np.zeros_like(transitions)
    for rows, links, actions, length, times in zip(*sequences, strict=True):
        paths = []
        for later in itertools.product(range(2), repeat=length):
            memory = (0, *later)
            outputs = [(rows[t], memory[t], actions[t]) for t in range(length) if actions[t] >= 0]
            moves = [(links[t], memory[t], memory[t + 1]) for t in range(length)]
            factors = [emissions[cell] for cell in outputs] + [transitions[cell] for cell in moves]
            paths.append((np.prod(factors), outputs, moves))
        total = sum(likelihood for likelihood, _, _ in paths)
        for likelihood, outputs, moves in paths:
            for cell in outputs:
                emitted[cell] += times * likelihood / total
            for cell in moves:
                moved[cell] += times * likelihood / total

    found_emitted, found_moved = _expected_counts(sequences, emissions, transitions)

    assert found_emitted == pytest.approx(emitted)
    assert found_moved == pytest.approx(moved)
