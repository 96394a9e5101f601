"""Infinite horizons: plan far enough ahead, and then close the plan into a loop.

A good long plan mostly falls into a cycle. So if it is cut at some stage and sent back to an
earlier one that suits the occupancy there, the loop often earns as much as the plan.
"""

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.evaluation.infinite import cut_horizon
from planners.runtime.budget import heed_deadline
from planners.runtime.compiling import kernel
from planners.tabular.search import passes
from planners.tabular.search.finite import FiniteLevel
from planners.tabular.search.level import FinalPlan
from planners.tabular.search.plans import Space, TracedPlan

TOLERANCE = 1e-8  # the share of a plan's magnitude that a smaller controller may cost
_LOOKAHEAD = (8, 200)  # the fewest and the most stages
_LOOPS_AN_END = 4  # that are tried for each stage at which the plan may be cut
_MOST_STEPS = 1000  # for which a loop is run
_TYPICAL_STEPS = 100  # until a loop's occupancy repeats
_LEAST_WORK, _SHARE_OF_WORK = 3e8, 0.03  # for trying loops


def lookahead(discount: float) -> int:
    """The horizon to plan for, in place of an infinite one."""
    return int(np.clip(cut_horizon(discount, 10 * TOLERANCE), *_LOOKAHEAD))


class InfiniteLevel(FiniteLevel):
    """Searches as for a finite horizon. Only a loop's exact value decides whether it is kept."""

    def best_plan(self, work: float = 0.0) -> FinalPlan:
        choices, memory, _ = super().best_plan()
        heed_deadline()
        plan = TracedPlan(self.space, choices)
        loops = _likely_loops(plan, max(_LEAST_WORK, _SHARE_OF_WORK * work))
        values = []
        for loop in loops:
            heed_deadline()
            values.append(loop_values(self.space, choices, loop[None])[0])
        good = max(values) - TOLERANCE * plan.magnitude
        loop_to, stages = loops[np.argmax(np.array(values) >= good)].tolist()
        return FinalPlan(choices[:stages], memory, loop_to)


def loop_values(space: Space, choices: Ints, loops: Ints) -> Floats:
    """For each `(loop_to, stages)`, the value of the first `stages` choices, looped for ever.

    It serves to rank loops: where the occupancy is slow to repeat, the tail is an estimate.
    """
    values = np.empty(len(loops))
    work = np.empty((3, space.first.size))
    _run_loops(space.plan_index, choices, loops, space.first, work, values, space.risk_at())
    return values


def _likely_loops(plan: TracedPlan, work: float) -> Ints:
    """`(loop_to, stages)`, shortest first: the stages that would do best where the plan ends.

    On a large model, where `work` pays for only a few, they are short, and so quick to evaluate.
    """
    horizon = len(plan)
    reduced = plan.space.reduced
    reached = np.count_nonzero(plan.occupancy[horizon // 2])
    a_step = plan.occupancy.shape[1] + reached * reduced.entry_pair.size / reduced.row_start.size
    affordable = max(int(work / (_TYPICAL_STEPS * a_step)), 2)
    ends = [end for end in range(1, horizon + 1) if end <= 48 or end % 4 == 0]
    if affordable < len(ends):
        ends = np.unique(np.geomspace(1, min(2 * affordable, horizon), affordable).round()).tolist()
    count = min(max(affordable // len(ends), 1), _LOOPS_AN_END)
    loops = []
    # Later stages have less left to earn, so compare what they earn for each unit of weight.
    weight = 1 - reduced.discount ** (horizon - np.arange(horizon))
    for end in map(int, ends):
        fit = np.einsum("c,kc->k", plan.occupancy[end], plan.values[:end]) / weight[:end]
        loops += [(start, end) for start in np.argsort(-fit, kind="stable")[:count]]
    return np.array(loops)


@kernel
def _run_loops(
    plan_index: passes.PlanIndex,
    choices: Ints,
    loops: Ints,
    first: Floats,
    work: Floats,
    out: Floats,
    risk: float | None,
) -> None:
    """Write each loop's value to `out`. `work` is `[3, cell]`.

    A loop is run until its occupancy repeats from one lap to the next. All later laps then earn
    the same but for the discount, so the rest is a geometric series.
    """
    for index in range(out.size):
        loop_to, stages = loops[index, 0], loops[index, 1]
        d = first
        last_lap = work[2]  # the occupancy when the last lap began
        value, weight = 0.0, 1.0
        lap_value, lap_weight = value, weight  # when the last lap began
        t = step = 0
        while True:
            if t == loop_to:
                change = 0.0
                for cell in range(d.size):
                    change += abs(d[cell] - last_lap[cell])
                    last_lap[cell] = d[cell]
                if step > loop_to and (change * weight < 1e-12 or step > _MOST_STEPS):
                    break
                lap_value, lap_weight = value, weight
            following = work[step % 2]
            value += weight * passes.advance(plan_index, choices[t], d, following, risk, weight)
            d = following
            weight *= plan_index.discount
            step += 1
            t = t + 1 if t + 1 < stages else loop_to
        out[index] = value + (value - lap_value) * weight / (lap_weight - weight + 1e-300)
