"""Distinct random streams from one seed, so that giving every part the same seed is safe."""

import enum

import numpy as np

from decpomdp_envs.errors import whole_number


class Stream(enum.IntEnum):
    """Who draws from a stream. The numbers fix results, so they never change."""

    ENVIRONMENT = 1
    POLICY = 2
    PLANNER = 3
    SIMULATOR = 4
    EVALUATION = 5


def generator(seed: int | None, stream: Stream, *branch: int) -> np.random.Generator:
    """The generator of `stream`, or of a numbered `branch` of it. None seeds from the system."""
    entropy = None if seed is None else whole_number(seed, "the seed", minimum=0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(stream, *branch)))
