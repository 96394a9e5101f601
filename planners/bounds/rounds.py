"""The loop that `bound` and the exact planner share: search, tighten the table, search again."""

from collections.abc import Callable, Iterator

from planners.bounds.occupancy import Step
from planners.bounds.search import Search
from planners.bounds.table import Table
from planners.bounds.tightening import Tightener

_FIRST_WORK = 10_000.0
_GROWTH = 2.5


def searches(table: Table, first: Step, floor: Callable[[], float]) -> Iterator[Search]:
    """Yield ever longer searches from the first decision, until one finishes or the budget ends.

    `floor` gives the value that the next search has to beat.
    """
    budget, tightener = table.budget, Tightener(table)
    # Over many stages the table does most of the lowering, and over few the search does.
    share = min(max(4 / table.horizon, 0.03), 0.5)
    work = _FIRST_WORK + 1000 * table.stages
    while True:
        search = Search(table, first, 0, floor())
        search.run(max(share * work, _FIRST_WORK + 150 * table.stages))
        yield search
        if search.finished or budget.exhausted():
            return
        tightener.follow(search)
        del search
        work *= _GROWTH
        if work * (1 + _GROWTH / 2) > budget.left():
            work = budget.left()
        tightener.sweep((1 - share) * work)
