"""The loop that `bound` and the exact planner share: search, tighten the table, search again."""

import math
from collections.abc import Callable, Iterator

from planners.tabular.bounds.processes import Processes
from planners.tabular.bounds.table import BoundTable
from planners.tabular.bounds.tightening import Tightener
from planners.tabular.maa.occupancy import StageArrival
from planners.tabular.maa.search import AStar

_FIRST_WORK = 10_000.0
_GROWTH = 2.5


def searches(
    table: BoundTable,
    first: StageArrival,
    floor: Callable[[], float],
    processes: Processes | None = None,
) -> Iterator[AStar]:
    """Yield ever longer searches from the first decision, until one finishes or the budget ends.

    It also ends when all searches meet their limits of size, so that more work would be idle.
    `floor` gives the value that the next search has to beat. A search lasts until the next.
    """
    budget = table.budget
    tightener = Tightener(table, processes)
    # Over many stages the table does most of the lowering, and over few the search does.
    share = min(max(4 / table.horizon, 0.03), 0.5)
    work = _FIRST_WORK + 1000 * table.stages  # of a round, of which the search has that share
    began = budget.spent
    idle = 0
    while True:
        search = AStar(table, first, 0, floor())
        search.run(max(share * work, _FIRST_WORK + 150 * table.stages))
        yield search
        used = budget.spent - began
        began = budget.spent
        idle = idle + 1 if search.stuck and used < 0.01 * work else 0
        if search.finished or budget.exhausted() or idle > 3:
            return
        tightener.follow(search)
        search.release()
        work = _GROWTH * max(work, used)
        if work * (1 + _GROWTH / 2) > budget.left():  # the next round is the last
            work = budget.left()
            tightener.tighten(math.inf, reserve=share * work)
        else:
            tightener.tighten((1 - share) * work)
