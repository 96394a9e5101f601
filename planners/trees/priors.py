"""The logits with which learning begins: random actions, and a memory that is worth exploring."""

import math

import numpy as np

from decpomdp_envs.sparse import Ints
from decpomdp_envs.trees.features import Feature, FeatureKind, Inputs
from planners.trees.choices import KEEP
from planners.trees.forest import Tree

_KEEPING = 4.0  # the logit of keeping the memory, where that of moving to a state is 0
_LEANING = 1.5  # the logit of the action that a memory state favours


def first_forest(layout: Inputs, bounds: Ints, memory: int) -> list[Tree]:
    """Random actions, and a memory that seldom changes.

    Writing to a memory that nothing reads gains nothing, and neither does reading one that holds
    nothing. So each state leans towards an action from the start, which gives it a meaning.
    """
    base = Tree.constant(np.zeros(bounds[-1]))
    if memory == 1:
        return [base]
    base.values[0, bounds[1] + KEEP] = _KEEPING
    forest = [base]
    for state in range(memory):
        leaning = Tree.constant(np.zeros(bounds[-1]))
        _, in_state = leaning.split(0, Feature(FeatureKind.EQUALS, layout.memory, state), 0.0)
        leaning.values[in_state, state % bounds[1]] = _LEANING
        forest.append(leaning)
    return forest


def early_writing(layout: Inputs, bounds: Ints, memory: int) -> Tree:
    """Logits that make writing likelier in the first steps of an episode.

    A constant chance of writing either misses a cue or overwrites it before it is needed. With a
    chance of about one over the stage, as in reservoir sampling, the memory is as likely to hold
    something from one earlier step as from any other.
    """
    tree = Tree.constant(np.zeros(bounds[-1]))
    later = 0
    for stage in (0, 1, 3, 7, 15) if memory > 1 else ():
        until_stage, later = tree.split(later, Feature(FeatureKind.VALUE, layout.stage), stage)
        keeping = math.log(3 * memory * (stage + 0.25))
        tree.values[until_stage, bounds[1] + KEEP] = min(0, keeping - _KEEPING)
    return tree
