"""Signs in the samples that the state's key leaves out something which matters."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from decpomdp_envs.model.estimation.counts import Counts, Outcomes
from decpomdp_envs.sparse import Bools, Ints

_PLAIN = 6  # standard deviations


def warn_unless_markov(counts: Counts, found: Outcomes, is_forced: Bools) -> None:
    """If the key is Markov, two samples of a pair agree no more often for having the same past.

    Of the outcomes that a time limit has ended, only the reward is judged.
    """
    trail = np.array(counts.trail)
    steps = np.flatnonzero(trail >= 0)
    began = np.maximum.accumulate(np.where(trail < 0, np.arange(trail.size), 0))[steps]
    pair, outcomes = found.pair[trail[steps]], trail[steps]
    told = (found.pair, found.next_state, found.seen, found.ended_after > 0, found.reward)
    tests = [(_numbered(told)[outcomes], ~is_forced[outcomes])]
    if is_forced.any():
        tests.append((_numbered((found.pair, found.reward))[outcomes], np.ones(steps.size, bool)))
    seen = np.where(trail < 0, -1 - trail, np.append(found.seen, 0)[trail.clip(min=-1)])
    pasts = {
        "the last observations": seen[steps - 1],
        "the step before": trail[steps - 1],
        "the first observations": seen[began],
        "the number of steps so far": steps - began,
    }
    for what, past in pasts.items():
        if any(
            _excess_agreement(pair[kept], own[kept], past[kept]) > _PLAIN for own, kept in tests
        ):
            warnings.warn(
                f"the state's key is not Markov: what follows a state and an action also depends "
                f"on {what}. Values on this model may be wrong; give a `state` function whose "
                "key holds all that decides the future",
                stacklevel=4,
            )
            return


def _numbered(columns: tuple[NDArray[Any], ...]) -> Ints:
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _excess_agreement(pair: Ints, outcome: Ints, past: Ints) -> float:
    """In standard deviations, over couples of samples that have the same pair and the same past."""
    samples, alike = np.bincount(pair)[pair], np.bincount(outcome)[outcome]
    usual = np.bincount(pair, (alike - 1) / np.maximum(samples * (samples - 1), 1))
    order = np.lexsort((past, pair))
    one, other = order[: order.size - 1 : 2], order[1::2]
    is_couple = (pair[one] == pair[other]) & (past[one] == past[other])
    expected = usual[pair[one]][is_couple].clip(0, 1)
    agreements = np.count_nonzero((outcome[one] == outcome[other])[is_couple])
    return float((agreements - expected.sum()) / np.sqrt(expected @ (1 - expected) + 1))
