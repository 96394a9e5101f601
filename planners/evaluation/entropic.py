"""The entropic value of a looping controller over an infinite horizon.

The risk that a stage sees shrinks with the discount, so there is no fixed point to solve for. The
values are backed up from the stage where that risk is lost in rounding and the mean serves.
"""

import math
from typing import NamedTuple

import numpy as np

from decpomdp_envs import Controller, DecPOMDP
from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import SMALLEST_WEIGHT, LoopingChain, cut_horizon
from planners.evaluation.linear_system import repeating_values
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel

_ROUNDING = 1e-16
_NEGLIGIBLE = 1e-12  # the share of the value by which the mean may be off where it serves
_CHUNK = 2_000_000  # entries that are backed up between looks at the clock


class _StepMatrices(NamedTuple):
    """The matrices of a chain's steps, without the discount, laid end to end."""

    step_start: Ints  # [steps + 1], the first row of each step
    row_start: Ints  # [rows + 1]
    target: Ints  # [entries], a node of the next step
    probability: Floats  # [entries]
    reward: Floats  # [entries]


def entropic_value(model: DecPOMDP, controller: Controller, risk: float) -> float:
    """The value `log(E[exp(risk * return)]) / risk`. The discount must be above 0.

    Raises:
        TooManyMoves: If the chain's matrices would not fit in memory.
    """
    chain = LoopingChain(model, controller, by_outcome=True)
    discount = model.discount
    steps_per_stage = model.num_agents + 1
    rewards = np.concatenate(chain.outcome_rewards[steps_per_stage - 1 :: steps_per_stage])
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
    steps_per_stage = model.num_agents + 1
    # Time counts steps. The backups begin at `last`, the first start of a lap that is late enough.
    lap = len(chain.moves) - chain.loop_to
    laps = math.ceil(max(decisions * steps_per_stage - chain.loop_to, 0) / lap)
    last = chain.loop_to + lap * laps
    matrices = _step_matrices(chain, discount, steps_per_stage)
    values = np.zeros((2, np.diff(matrices.step_start).max()))
    later = discount ** (last // steps_per_stage) * repeating_values(*chain.lap)
    values[last % 2, : later.size] = later
    chunk_size = max(_CHUNK * len(chain.moves) // matrices.target.size, 1)
    for end in range(last, 0, -chunk_size):
        heed_deadline()
        times = np.arange(max(end - chunk_size, 0), end)[::-1].copy()
        looped = chain.loop_to + (times - chain.loop_to) % lap
        steps = np.where(times < chain.loop_to, times, looped)
        _back_up(times, steps, discount ** (times // steps_per_stage), matrices, risk, values)

    # The first distribution is one more step, at time -1, from a single node and with no reward.
    first = np.flatnonzero(chain.first)
    start = _StepMatrices(
        np.array([0, 1]), np.array([0, first.size]), first, chain.first[first], np.zeros(first.size)
    )
    _back_up(np.array([-1]), np.array([0]), np.ones(1), start, risk, values)
    return float(values[1, 0])


def _step_matrices(chain: LoopingChain, discount: float, steps_per_stage: int) -> _StepMatrices:
    probabilities = [matrix.data for matrix in chain.moves]
    for transition in range(steps_per_stage - 1, len(chain.moves), steps_per_stage):
        probabilities[transition] = probabilities[transition] / discount
    row_lengths = np.concatenate([np.diff(matrix.indptr) for matrix in chain.moves])
    return _StepMatrices(
        step_start=np.cumsum([0, *(matrix.shape[0] for matrix in chain.moves)]),
        row_start=np.cumsum(np.append(0, row_lengths)),
        target=np.concatenate([matrix.indices for matrix in chain.moves]).astype(np.int64),
        probability=np.concatenate(probabilities),
        reward=np.concatenate(chain.outcome_rewards),
    )


@kernel
def _back_up(
    times: Ints, steps: Ints, weights: Floats, matrices: _StepMatrices, risk: float, values: Floats
) -> None:
    """For each time in turn, write `values[time % 2]` from the other row.

    Each time has the number of its step in `steps`, and the weight of its rewards in `weights`.
    """
    step_start, row_start, target, probability, reward = matrices
    sign = math.copysign(1.0, risk)
    for turn in range(times.size):
        now = values[times[turn] % 2]
        after = values[(times[turn] + 1) % 2]
        weight = weights[turn]
        first_row = step_start[steps[turn]]
        for row in range(first_row, step_start[steps[turn] + 1]):
            begin, end = row_start[row], row_start[row + 1]
            # Measured from the branch with the largest `risk * value`, no exponent is above 0.
            top = -math.inf
            for entry in range(begin, end):
                top = max(top, sign * (weight * reward[entry] + after[target[entry]]))
            peak = sign * top
            loss = 0.0  # the mean of the exponentials, less 1; it keeps its digits at a small risk
            for entry in range(begin, end):
                gap = risk * (weight * reward[entry] + after[target[entry]] - peak)
                if gap < 0:
                    loss += probability[entry] * math.expm1(gap)
            if loss <= -0.5:  # close to -1, `1 + loss` would have lost its digits
                kept = 0.0
                for entry in range(begin, end):
                    gap = risk * (weight * reward[entry] + after[target[entry]] - peak)
                    kept += probability[entry] * math.exp(gap)
                peak += math.log(kept) / risk
            elif loss < 0:
                peak += math.log1p(loss) / risk
            now[row - first_row] = peak
