"""Signs in the samples that the state's key leaves out something which matters."""

import warnings

import numpy as np

from decpomdp_envs.model.estimation.counts import Counts, Outcomes
from decpomdp_envs.sparse import Ints

_PLAIN = 6  # standard deviations


def without_time_limit(counts: Counts, found: Outcomes) -> Outcomes:
    """Read termination at a fixed step, which the key does not know of, as truncation.

    Where there is none, it returns `found` itself.
    """
    steps, goes_on = found.pair * counts.states + found.next_state, found.ended_after == 0
    unexplained = found.ended_after[~goes_on & np.isin(steps, steps[goes_on])]
    if not unexplained.size or (unexplained < counts.longest).any():
        return found
    is_cut = (found.ended_after == counts.longest) & counts.allowed[found.next_state].any(axis=1)
    return found._replace(ended_after=np.where(is_cut, 0, found.ended_after))


def warn_unless_markov(counts: Counts, found: Outcomes) -> None:
    """If the key is Markov, two samples of a pair agree no more often for having the same past."""
    trail = np.array(counts.trail)
    steps = np.flatnonzero(trail >= 0)
    began = np.maximum.accumulate(np.where(trail < 0, np.arange(trail.size), 0))[steps]
    told = (found.pair, found.next_state, found.seen, found.ended_after > 0, found.reward)
    outcome = np.unique(np.column_stack(told), axis=0, return_inverse=True)[1].ravel()[trail[steps]]
    seen = np.where(trail < 0, -1 - trail, np.append(found.seen, 0)[trail.clip(min=-1)])
    pasts = {
        "the last observations": seen[steps - 1],
        "the step before": trail[steps - 1],
        "the first observations": seen[began],
        "the number of steps so far": steps - began,
    }
    for what, past in pasts.items():
        if _excess_agreement(found.pair[trail[steps]], outcome, past) > _PLAIN:
            warnings.warn(
                f"the state's key is not Markov: what follows a state and an action also depends "
                f"on {what}. Values on this model may be wrong; give a `state` function whose "
                "key holds all that decides the future",
                stacklevel=4,
            )
            return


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
