"""Pooling the samples of joint actions that differ only where an agent has no effect.

In a team, an agent's action often does not matter in a state, as when it is another's turn. A
Bayes factor says where: the outcomes must be likelier under one distribution than under several.
"""

import math
from collections.abc import Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.estimation.counts import SampledOutcomes
from decpomdp_envs.sparse import Bools, Floats, Ints, gather_rows, row_starts


def pooled(found: SampledOutcomes, allowed: Bools, sizes: Sequence[int]) -> SampledOutcomes:
    """The outcomes, in which each `allowed[state, joint action]` has the samples of its pool."""
    outcome_keys = np.column_stack(
        (found.next_state, found.observation, found.ended_after > 0, found.reward)
    )
    _, example, kind = np.unique(outcome_keys, axis=0, return_index=True, return_inverse=True)
    kind = kind.ravel()
    (states, actions) = allowed.shape
    pool = np.arange(allowed.size).reshape(allowed.shape)  # the first pair of each pair's pool
    evidence = _evidence(found.pair, kind, found.times, allowed.shape)
    # Try the agents in turn. In each state, ignore an agent's action if that raises the evidence.
    for agent, size in enumerate(sizes):
        stride = math.prod(sizes[agent + 1 :])
        agents_action = np.arange(actions) // stride % size
        wider = pool - agents_action * stride
        wider_evidence = _evidence(wider.ravel()[found.pair], kind, found.times, allowed.shape)
        pool = np.where((wider_evidence > evidence)[:, None], wider, pool)
        evidence = np.maximum(wider_evidence, evidence)

    # A cell is a pool and a kind of outcome. Each allowed pair gets a copy of its pool's cells.
    cells, cell = np.unique(pool.ravel()[found.pair] * example.size + kind, return_inverse=True)
    starts = row_starts(cells // example.size, states * actions)
    pairs = np.flatnonzero(allowed)
    limits.require_entries(int(np.diff(starts)[pool.ravel()[pairs]].sum()))
    origin, entry = gather_rows(starts, pool.ravel()[pairs])
    outcomes = found.at(example[cells[entry] % example.size])
    times = np.bincount(cell, found.times).astype(np.int64)
    return outcomes._replace(pair=pairs[origin], times=times[entry])


def _evidence(pool: Ints, kind: Ints, times: Ints, shape: tuple[int, ...]) -> Floats:
    """For each state, the log probability of its samples if each pool has its own distribution.

    That distribution has a Dirichlet prior of weight 1, over the outcomes that the state has had.
    """
    from scipy.special import gammaln

    (states, actions) = shape
    kinds = int(kind.max(initial=0)) + 1
    known = np.bincount(np.unique(pool // actions * kinds + kind) // kinds, minlength=states)
    cells, cell = np.unique(pool * kinds + kind, return_inverse=True)
    state = cells // kinds // actions
    prior = 1 / known[state]
    by_outcome = gammaln(prior + np.bincount(cell, times)) - gammaln(prior)
    by_pool = gammaln(1 + np.bincount(pool, times, states * actions)).reshape(shape)
    return np.bincount(state, by_outcome, states) - by_pool.sum(axis=1)
