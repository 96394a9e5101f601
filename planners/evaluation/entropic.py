"""The entropic value of a looping controller over an infinite horizon.

The risk that a stage sees shrinks with the discount, so there is no fixed point to solve for. The
values are backed up from the stage where that risk is lost in rounding and the mean serves.
"""

import math

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import SMALLEST_WEIGHT, LoopingChain, cut_horizon
from planners.evaluation.linear_system import repeating_values
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel

_ROUNDING = 1e-16
_NEGLIGIBLE = 1e-12  # the share of the value by which the mean may be off where it serves
_PART = 2_000_000  # entries that are backed up between looks at the clock


def entropic_value(model: DecPOMDP, controller: Controller, risk: float) -> float:
    """The discount must be above 0.

    Raises:
        TooManyMoves: If the chain's matrices would not fit in memory.
    """
    chain, discount = LoopingChain(model, controller, by_outcome=True), model.discount
    a_stage = model.num_agents + 1
    rewards = np.concatenate(chain.outcome_rewards[a_stage - 1 :: a_stage])
    spread = float(np.ptp(rewards)) / (1 - discount)
    if abs(risk) * spread <= _ROUNDING:
        return chain.value()

    def weight_within(error: float) -> float:
        # The stages of weight `w` span `s = w * spread`. Their mean is off by at most `s`, and by
        # Hoeffding's lemma by at most `risk * s**2 / 8`.
        return max(max(error, math.sqrt(8 * error / abs(risk))) / spread, SMALLEST_WEIGHT)

    weight = weight_within(_ROUNDING / 100 * spread)
    while True:  # a rare or late reward may make the spread far larger than the value
        value = _backed_up(model, chain, risk, cut_horizon(discount, weight))
        if not weight > weight_within(_NEGLIGIBLE * abs(value)):
            return value
        weight = weight_within(_NEGLIGIBLE / 100 * abs(value))


def _backed_up(model: DecPOMDP, chain: LoopingChain, risk: float, decisions: int) -> float:
    """The entropic value, if the mean stands for all that follows this many decisions."""
    discount = model.discount
    a_stage = model.num_agents + 1
    lap = len(chain.moves) - chain.loop_to
    last = chain.loop_to + lap * math.ceil(max(decisions * a_stage - chain.loop_to, 0) / lap)
    sizes = np.array([own.shape[0] for own in chain.moves])
    lengths = np.concatenate([np.diff(own.indptr) for own in chain.moves])
    starts = np.cumsum(np.append(0, sizes)), np.cumsum(np.append(0, lengths))
    chances = [
        own.data / (discount if (k + 1) % a_stage == 0 else 1) for k, own in enumerate(chain.moves)
    ]
    targets = np.concatenate([own.indices for own in chain.moves]).astype(np.int64)
    entries = targets, np.concatenate(chances), np.concatenate(chain.outcome_rewards)
    values = np.zeros((2, sizes.max()))
    later = discount ** (last // a_stage) * repeating_values(*chain.lap)
    values[last % 2, : later.size] = later
    part = max(_PART * sizes.size // targets.size, 1)
    for end in range(last, 0, -part):
        heed_deadline()
        times = np.arange(max(end - part, 0), end)[::-1].copy()
        steps = np.where(
            times < chain.loop_to, times, chain.loop_to + (times - chain.loop_to) % lap
        )
        _back_up(times, steps, discount ** (times // a_stage), *starts, *entries, risk, values)
    first = np.flatnonzero(chain.first)
    one = np.array([0, 1]), np.array([0, first.size]), first, chain.first[first], 0.0 * first
    _back_up(np.array([-1]), np.array([0]), np.ones(1), *one, risk, values)
    return float(values[1, 0])


@kernel
def _back_up(
    times: Ints,
    steps: Ints,
    weights: Floats,
    step_start: Ints,
    row_start: Ints,
    target: Ints,
    probability: Floats,
    reward: Floats,
    risk: float,
    values: Floats,
) -> None:
    """For each time in turn, write `values[time % 2]` from the other row."""
    sign = math.copysign(1.0, risk)
    for k in range(times.size):
        now, after, weight = values[times[k] % 2], values[(times[k] + 1) % 2], weights[k]
        first = step_start[steps[k]]
        for row in range(first, step_start[steps[k] + 1]):
            begin, end = row_start[row], row_start[row + 1]
            top = -math.inf
            for e in range(begin, end):
                top = max(top, sign * (weight * reward[e] + after[target[e]]))
            peak = sign * top
            loss = 0.0  # keeps its digits at a small risk
            for e in range(begin, end):
                gap = risk * (weight * reward[e] + after[target[e]] - peak)
                if gap < 0:
                    loss += probability[e] * math.expm1(gap)
            if loss <= -0.5:
                kept = 0.0
                for e in range(begin, end):
                    gap = risk * (weight * reward[e] + after[target[e]] - peak)
                    kept += probability[e] * math.exp(gap)
                peak += math.log(kept) / risk
            elif loss < 0:
                peak += math.log1p(loss) / risk
            now[row - first] = peak
