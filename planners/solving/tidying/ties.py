"""Choosing one action among those that tie: the one that asks for no more than takes effect."""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs.model.names import Names, spelled_values
from decpomdp_envs.sparse import Bools, Ints
from planners.solving.tidying.effects import Effects, fingerprint


def plainest_actions(effects: Sequence[Effects], names: Names, mask: Bools) -> Ints:
    """`[observation, action]`: the preferred one of the allowed actions that tie with it.

    Actions tie only if they do in all the `effects`, which are those of each agent that follows the
    rules, in each model. The preference is the same at every observation and stage, so a rule that
    is capped by the model stays monotone, and equal behaviour gets equal rules.
    """
    observations, actions = mask.shape
    preferred = _preference(effects, names)
    by_effect = [member.fingerprints for member in effects]
    classes = fingerprint(np.arange(observations)[:, None], *by_effect)
    # An observation that cannot occur says nothing of the actions, and a slightly different model
    # may well tell them apart there.
    occurs = np.any([member.occurs for member in effects], axis=0)
    stands_alone = ~(mask & occurs[:, None])
    classes[stands_alone] = np.flatnonzero(stands_alone)

    _, first, class_of = np.unique(classes[:, preferred], return_index=True, return_inverse=True)
    plainest = np.empty(mask.shape, np.int64)
    plainest[:, preferred] = preferred[first[class_of].reshape(mask.shape) % actions]
    return plainest


def _preference(effects: Sequence[Effects], names: Names) -> Ints:
    """The actions, from the most preferred on.

    Of amounts, the smallest is preferred. Of words it is the first, unless a later one pays the
    same at every observation and the first does not. That marks an action that does nothing, to
    which the others fall back where they cannot be carried out.
    """
    values = spelled_values(names)
    if all(isinstance(value, int | float) for value in values):
        return np.array(sorted(range(len(values)), key=lambda action: abs(values[action])))
    varies = np.zeros(len(names), bool)
    for member in effects:
        rewards = member.rewards[member.occurs]
        varies |= ~np.isclose(rewards, rewards[:1], rtol=1e-9, atol=1e-12).all(axis=0)
    return np.argsort(varies, kind="stable")
