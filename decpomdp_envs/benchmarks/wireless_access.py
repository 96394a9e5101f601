"""Users who share wireless access points on a grid (Lin, Qu, Huang and Wierman, 2021)."""

import functools
import itertools

import numpy as np

from decpomdp_envs import limits
from decpomdp_envs.benchmarks.chance import chances, either
from decpomdp_envs.model.factored.builder import FactoredBuilder
from decpomdp_envs.model.factored.model import FactoredDecPOMDP

QUEUES = ("empty", "second", "first", "both")  # which slots hold a packet; the first is urgent
# What a sender adds to a point's traffic. Only a total of 1 can succeed.
_PACKET = 1
_JAM = 2


def wireless_access(rows: int, columns: int, users: int) -> FactoredDecPOMDP:
    """There are `users` in each cell, and an access point at each inner corner."""
    limits.require_factored_agents(rows * columns * users)
    builder = FactoredBuilder()
    corners = list(itertools.product(range(rows - 1), range(columns - 1)))
    senders: list[list[str]] = [[] for _ in corners]
    number = {corner: point for point, corner in enumerate(corners)}
    for index, (row, column, _) in enumerate(np.ndindex(rows, columns, users)):
        around = itertools.product((row - 1, row), (column - 1, column))
        points = [number[corner] for corner in around if corner in number]
        for point, traffic in zip(points, _add_user(builder, index, points), strict=True):
            senders[point].append(traffic)
    # The published chances are the first draws of NumPy's legacy generator, which never changes.
    qualities = np.random.RandomState(0).random_sample(len(corners)).tolist()
    for point, quality in enumerate(qualities):
        builder.total(f"traffic{point}", senders[point], at_most=_JAM)
        builder.helper(
            f"delivered{point}",
            [False, True],
            [f"traffic{point}"],
            lambda traffic, p=quality: {True: p, False: 1 - p} if traffic == _PACKET else False,
        )
        builder.reward([f"delivered{point}"], float)
    return builder.build()


def _add_user(builder: FactoredBuilder, index: int, points: list[int]) -> list[str]:
    """Declare a user, and return the helpers that hold what it sends to each of its points."""
    user = f"user{index}"
    queue = f"queue{index}"
    sends = {
        f"{slot}-to-{point}": (slot, point) for point in points for slot in ("first", "second")
    }

    def traffic(point: int, action: str, held: str) -> int:
        slot, target = sends.get(action, (None, None))
        if target != point:
            return 0
        return _PACKET if held in (slot, "both") else _JAM

    def next_queue(action: str, held: str, *delivered: bool) -> dict[str, float]:
        slot, target = sends.get(action, (None, -1))
        gone = slot == "second" and delivered[points.index(target)]
        waits = held in ("second", "both") and not gone
        return chances(either(0.5, "both", "first") if waits else either(0.5, "second", "empty"))

    builder.state(queue, QUEUES, start={"empty": 0.5, "second": 0.5})
    builder.agent(user, actions=["wait", *sends], observations=QUEUES)
    builder.transition(queue, [user, queue, *(f"delivered{point}" for point in points)], next_queue)
    builder.first_observation(user, [queue], str)
    builder.observation(user, [f"{queue}'"], str)
    for point in points:
        builder.helper(f"{user}-to-{point}", 3, [user, queue], functools.partial(traffic, point))
    return [f"{user}-to-{point}" for point in points]
