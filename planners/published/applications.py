"""The published scores on the maintenance and traffic built-ins. A cost is a negative value."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from planners.published.figures import Reference, decimals_of


class _Study(NamedTuple):
    """What the figures of one publication share."""

    model: str
    horizon: int
    discount: float
    source: str
    caveat: str

    def figure(
        self, printed: str, method: str, half_width: float | None = None, **params: Any
    ) -> Reference:
        return Reference(
            value=float(printed),
            kind="lower",
            source=self.source,
            method=method,
            decimals=decimals_of(printed),
            model=self.model,
            horizon=self.horizon,
            discount=self.discount,
            memory=None,
            params=params,
            half_width=half_width,
            caveat=self.caveat,
        )


_FOUR = _Study(
    "k-out-of-4",
    20,
    0.8,
    "Bhustali, Morato, Papakonstantinou and Andriotis 2026",
    "The learners have no clock, so a plan made for 20 steps has an unfair edge. "
    "Plan for 50 steps, and score the first 20.",
)
_FIVE = _Study(
    "k-out-of-5",
    50,
    0.99,
    "Bhustali and Andriotis 2023",
    "Each figure is the best of several training runs, and a mean of sampled episodes.",
)
_FATIGUE = _Study(
    "fatigue",
    30,
    0.95,
    "Leroy, Morato, Pisane, Kolios and Ernst 2023",
    "The authors' score is not an expected reward, so compare it with that of "
    "benchmarks/fatigue_score.py. The learners' values are read from a plot, to about 0.5% of the "
    "heuristic's value. The tables of crack growth are regenerated, and are not the authors' own.",
)
_TRAFFIC = _Study(
    "traffic-lights",
    40,
    1.0,
    "International Probabilistic Planning Competition 2014",
    "The winner was centralised, planned online for 18 minutes per instance, and ran only 30 "
    "episodes.",
)

# By `needed`: the best learner and its half-width, the heuristic, and centralised SARSOP.
_FOUR_SCORES = {
    1: ("-53.58", None, "-70.19", "-50.41"),
    2: ("-144.31", 0.28, "-159.32", "-138.59"),
    3: ("-309.16", 0.78, "-358.51", "-303.93"),
    4: ("-746.64", 1.57, "-913.03", "-747.54"),
}
# By `needed`: the best learner and its half-width.
_FIVE_SCORES = {
    1: ("-285.64", 8.0),
    2: ("-820.21", 13.8),
    3: ("-1578.24", 14.9),
    4: ("-3395.78", 34.1),
    5: ("-12543.43", 69.5),
}
# By `components`, `needed` and `campaign`: the best learner, and the heuristic.
_FATIGUE_SCORES = {
    (3, 2, False): ("-9.7", "-12.55"),
    (5, 4, False): ("-20.4", "-25.17"),
    (10, 9, False): ("-51", "-63.70"),
    (50, 48, False): ("-213", "-268.07"),
    (100, 95, False): ("-221", "-262.44"),
    (3, 2, True): ("-14.6", "-15.10"),
    (5, 4, True): ("-27.4", "-28.57"),
    (10, 9, True): ("-59", "-64.55"),
    (50, 48, True): ("-161", "-232.67"),
    (100, 95, True): ("-145", "-231.52"),
}
# By `instance`: the winner and its half-width.
_TRAFFIC_SCORES = {
    1: ("-14.90", 2.16),
    2: ("-6.63", 1.31),
    3: ("-30.40", 7.83),
    4: ("-15.03", 3.28),
    5: ("-12.37", 4.05),
    6: ("-93.50", 21.28),
    7: ("-36.53", 10.67),
    8: ("-49.97", 16.57),
    9: ("-39.50", 16.0),
    10: ("-40.23", 14.75),
}
_TEAM_SIZES = {"k-out-of-4": 4, "k-out-of-5": 5, "traffic-lights": 4}


@functools.cache
def published_application_values() -> tuple[Reference, ...]:
    """The figure to beat on each task: that of the best learner, or of the competition's winner."""
    return tuple(_figures_to_beat())


@functools.cache
def published_application_baselines() -> tuple[Reference, ...]:
    """The papers' other figures: their heuristics, and a planner that sees all observations."""
    return tuple(_baselines())


def team_size(figure: Reference) -> int | None:
    """The number of agents that a figure is for, where that is known without building its model."""
    size = figure.params.get("agents", figure.params.get("components"))
    return _TEAM_SIZES.get(figure.model) if size is None else int(size)


def _figures_to_beat() -> Iterator[Reference]:
    for needed, (score, error, _, _) in _FOUR_SCORES.items():
        yield _FOUR.figure(score, "the best of 60 deep MARL runs", error, needed=needed)
    for needed, (score, error) in _FIVE_SCORES.items():
        yield _FIVE.figure(score, "the best decentralised deep MARL run", error, needed=needed)
    for (components, needed, campaign), (score, _) in _FATIGUE_SCORES.items():
        method = "the best of 10 seeds of 6 deep MARL methods"
        yield _FATIGUE.figure(
            score, method, components=components, needed=needed, campaign=campaign
        )
    for instance, (score, error) in _TRAFFIC_SCORES.items():
        yield _TRAFFIC.figure(score, "the winner of the POMDP track", error, instance=instance)


def _baselines() -> Iterator[Reference]:
    for needed, (_, _, heuristic, centralised) in _FOUR_SCORES.items():
        yield _FOUR.figure(heuristic, "tuned heuristic", needed=needed)
        yield _FOUR.figure(centralised, "centralised SARSOP", needed=needed)
    for (components, needed, campaign), (_, score) in _FATIGUE_SCORES.items():
        yield _FATIGUE.figure(
            score, "heuristic", components=components, needed=needed, campaign=campaign
        )
