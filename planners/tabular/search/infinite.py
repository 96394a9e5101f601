"""Endless tasks: plan far enough ahead, and then close the plan into a loop."""

import numpy as np

from decpomdp_envs.sparse import Floats, Ints
from planners.core.compiling import kernel
from planners.evaluation.infinite import cut_horizon
from planners.tabular.search import passes
from planners.tabular.search.finite import FiniteLevel
from planners.tabular.search.jobs import Outcome
from planners.tabular.search.plans import Plan, Space

TOLERANCE = 1e-8  # the share of the widest possible gap in value that a smaller controller may cost
_LOOKAHEAD = (8, 200)  # the fewest and the most stages
_LOOPS_AN_END = 4
_MOST_STEPS = 1000


def lookahead(discount: float) -> int:
    """The horizon to plan for, in place of an endless one."""
    return int(np.clip(cut_horizon(discount, 10 * TOLERANCE), *_LOOKAHEAD))


class InfiniteLevel(FiniteLevel):
    """Searches as for a finite horizon. Only a loop's exact value decides whether it is kept."""

    def outcome(self) -> Outcome:
        choices, memory, _ = super().outcome()
        plan = Plan(self.space, choices)
        loops = _likely_loops(plan)
        values = loop_values(self.space, choices, loops)
        slack = TOLERANCE / (1 - self.space.reduced.discount)
        loop_to, stages = loops[np.argmax(values >= values.max() - slack)].tolist()
        return Outcome(choices[:stages], memory, loop_to)


def loop_values(space: Space, choices: Ints, loops: Ints) -> Floats:
    """For each `(loop_to, stages)`, the endless value of the first `stages` choices, looped.

    It serves to rank loops: where the occupancy is slow to repeat, the tail is an estimate.
    """
    values = np.empty(len(loops))
    _run_loops(
        space.plan_index, choices, loops, space.first, np.empty((3, space.first.size)), values
    )
    return values


def _likely_loops(plan: Plan) -> Ints:
    """`(loop_to, stages)`, shortest first: the stages that would do best where the plan ends."""
    horizon, discount = len(plan), plan.space.reduced.discount
    # Later stages have less left to earn, so compare what they earn for each unit of weight.
    weight = 1 - discount ** (horizon - np.arange(horizon))
    fit = np.einsum("nc,kc->nk", plan.occupancy, plan.values[:-1]) / weight
    ends = [end for end in range(1, horizon + 1) if end <= 48 or end % 4 == 0]
    loops = [
        (start, end)
        for end in ends
        for start in np.argsort(-fit[end, :end], kind="stable")[:_LOOPS_AN_END]
    ]
    return np.array(loops)


@kernel
def _run_loops(
    plan_index: passes.PlanIndex,
    choices: Ints,
    loops: Ints,
    first: Floats,
    work: Floats,
    out: Floats,
) -> None:
    for index in range(out.size):
        loop_to, stages = loops[index, 0], loops[index, 1]
        d, seen = first, work[2]
        value, weight, lap_value, lap_weight, t, step = 0.0, 1.0, 0.0, 1.0, 0, 0
        while True:
            if t == loop_to:
                change = 0.0
                for cell in range(d.size):
                    change += abs(d[cell] - seen[cell])
                    seen[cell] = d[cell]
                if step > loop_to and (change * weight < 1e-12 or step > _MOST_STEPS):
                    break
                lap_value, lap_weight = value, weight
            value += weight * passes.advance(plan_index, choices[t], d, work[step % 2])
            d, weight, step = work[step % 2], weight * plan_index.discount, step + 1
            t = t + 1 if t + 1 < stages else loop_to
        out[index] = value + (value - lap_value) * weight / (lap_weight - weight + 1e-300)
