"""Tasks whose last step before the time limit pays in a way that the earlier steps do not.

A model whose states do not count the steps cannot say when such a payment comes. So the states get
a clock. All steps but the last still share their samples.
"""

from collections.abc import Sequence

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.model.estimation.counts import Counts, SampledOutcomes
from decpomdp_envs.sparse import Ints

# A false alarm only costs states, and a miss loses the payment, so the test is a lenient one.
_SIGNIFICANCE = 1e-3


def before_and_at(counts: Counts, limit: int) -> tuple[SampledOutcomes, SampledOutcomes]:
    """The outcomes of the steps before the last one, and those of the last."""
    found = counts.outcomes()
    outcomes, depths = counts.steps()
    times_last = np.bincount(outcomes[depths == limit], minlength=found.times.size)
    before = found._replace(times=found.times - times_last)
    last = found._replace(times=times_last)
    return before.at(before.times > 0), last.at(last.times > 0)


def pays_differently(before: SampledOutcomes, last: SampledOutcomes) -> bool:
    """Whether the same pairs of state and joint action pay more, or less, at the last step.

    For each pair, a reward is high if it is above the midpoint of the last step's mean and the
    others' mean. Fisher's exact test asks whether the high ones fall on the last step by chance.
    One pair may show that they do not, or all together, by Fisher's method.
    """
    from scipy.stats import chi2, hypergeom

    both = SampledOutcomes._make(map(np.concatenate, zip(before, last, strict=True)))
    is_last = np.arange(both.pair.size) >= before.pair.size
    pair = np.unique(both.pair, return_inverse=True)[1]
    probabilities_apart = np.append(before.probabilities(), last.probabilities())
    is_high = both.reward > np.bincount(pair, probabilities_apart * both.reward)[pair] / 2
    samples, high, lasts, high_lasts = (
        np.bincount(pair, both.times * which).astype(np.int64)
        for which in (True, is_high, is_last, is_high & is_last)
    )
    can_tell = (high > 0) & (high < samples) & (lasts > 0) & (lasts < samples)
    if not can_tell.any():
        return False
    urn = hypergeom(samples[can_tell], high[can_tell], lasts[can_tell])
    drawn = high_lasts[can_tell]
    p_values = (2 * np.minimum(urn.cdf(drawn), urn.sf(drawn - 1))).clip(1e-300, 1)
    together = chi2.sf(-2 * np.log(p_values).sum(), 2 * p_values.size)
    return bool(min(p_values.min() * p_values.size, together) < _SIGNIFICANCE)


def with_clock(
    counts: Counts, before: SampledOutcomes, last: SampledOutcomes, names: Sequence[str], limit: int
) -> tuple[Counts, SampledOutcomes, list[str]]:
    """The counts, outcomes and names of the states that can be reached, each with its step.

    The states of one step are numbered after those of the step before.
    """
    actions = counts.actions
    states = np.unique([state for state, _ in counts.first])  # those of the present step
    goes_on = np.ones(states.size, bool)
    clocked = Counts(actions)
    for (first_state, observation), times in counts.first.items():
        clocked.first[int(states.searchsorted(first_state)), observation] = times
    clocked_names = _named(names, states, 0)
    allowed = [counts.allowed[states]]
    layers = []
    entries = 0
    for step in range(1, limit + 1):
        found = before if step < limit else last._replace(ended_after=np.full_like(last.pair, step))
        found = found.at(np.isin(found.pair // actions, states[goes_on]))
        state, action = np.divmod(found.pair, actions)
        number = len(clocked_names) - states.size + states.searchsorted(state)
        states, place = np.unique(found.next_state, return_inverse=True)
        next_number = len(clocked_names) + place
        layers.append(found._replace(pair=number * actions + action, next_state=next_number))
        goes_on = np.isin(states, found.next_state[found.ended_after == 0])
        allowed.append(counts.allowed[states] & goes_on[:, None])
        clocked_names += _named(names, states, step)
        limits.require_model_size(len(clocked_names), [actions], [1])
        entries += found.pair.size
        limits.require_entries(entries, at_least=True)
    outcomes = SampledOutcomes._make(map(np.concatenate, zip(*layers, strict=True)))
    clocked.states = len(clocked_names)
    clocked.allowed = np.concatenate(allowed)
    samples = np.bincount(outcomes.pair, outcomes.times, clocked.allowed.size)
    clocked.samples = samples.astype(np.int64).reshape(-1, actions)
    return clocked, outcomes, clocked_names


def _named(names: Sequence[str], states: Ints, step: int) -> list[str]:
    return [f"{names[state]} at step {step}" for state in states.tolist()]
