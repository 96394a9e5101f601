"""Finding the runs of stages that repeat."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

_LONGEST_PERIOD = 64


class Fold(NamedTuple):
    """`period` stages from `first`, gone through `rounds` times."""

    first: int
    period: int
    rounds: int

    @property
    def end(self) -> int:
        """The stage after the last round."""
        return self.first + self.period * self.rounds

    def stages(self, offset: int) -> range:
        """The stage at `offset` within each round."""
        return range(self.first + offset, self.end, self.period)

    def label(self, offset: int) -> str:
        """Those stages, for people: "4", "4, 7" or "4, 7, ..., 97"."""
        stages = self.stages(offset)
        shown = stages if len(stages) <= 3 else (stages[0], stages[1], "...", stages[-1])
        return ", ".join(map(str, shown))


def folds(stages: Sequence[Hashable], first: int = 0, end: int | None = None) -> list[Fold]:
    """Cover the stages from `first` to `end` with folds, each saving as many as it can."""
    names: dict[Hashable, int] = {}
    codes = [names.setdefault(stage, len(names)) for stage in stages[:end]]
    result = []
    while first < len(codes):
        best = Fold(first, 1, 1)
        for period in range(1, min(_LONGEST_PERIOD, (len(codes) - first) // 2) + 1):
            reach = first + period
            while reach < len(codes) and codes[reach] == codes[reach - period]:
                reach += 1
            fold = Fold(first, period, (reach - first) // period)
            if fold.end - fold.period > best.end - best.period:
                best = fold
        result.append(best)
        first = best.end
    return result
