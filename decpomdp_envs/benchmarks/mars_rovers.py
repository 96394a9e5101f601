"""The Mars rovers (Amato and Zilberstein, 2009)."""

import itertools
from typing import NamedTuple

from decpomdp_envs.benchmarks.chance import Outcomes, either, together
from decpomdp_envs.model.tabular.decpomdp import DecPOMDP

ACTIONS = ("up", "down", "left", "right", "drill", "sample")
WORK = ("drill", "sample")
OBSERVATIONS = (
    *("s0notSampled", "s1notSampled", "s2notSampled", "s3notampled"),  # so spelt in the file
    *("s0sampled", "s1sampled", "s2sampled", "s3sampled"),
)
# Where a move leads from each site: 0 top left, 1 bottom left, 2 top right, 3 bottom right.
MOVES = {"up": (0, 0, 2, 2), "down": (1, 1, 3, 3), "left": (0, 1, 0, 1), "right": (2, 3, 2, 3)}
DRILLING_SITES = (0, 3)
ALL_DONE = 0b1111


class Survey(NamedTuple):
    """The rovers' sites, and the finished sites as bits: site k counts 2**k."""

    sites: tuple[int, ...]
    done: int

    def is_done(self, site: int) -> bool:
        return bool(self.done >> site & 1)

    def __str__(self) -> str:
        marks = "".join("d" if self.is_done(site) else "f" for site in range(4))
        return f"at{self.sites[0]}_at{self.sites[1]}_{marks}"


START = Survey((0, 0), 0)


def mars_rovers() -> DecPOMDP:
    """Two rovers drill or sample at four sites."""
    places = itertools.product(range(4), repeat=2)
    return DecPOMDP.from_rules(
        {START: 1.0},
        _step,
        actions=[ACTIONS] * 2,
        states=[Survey(sites, done) for sites in places for done in range(ALL_DONE + 1)],
        observations=[OBSERVATIONS] * 2,
    )


def _step(state: Survey, actions: tuple[str, ...]) -> Outcomes:
    rovers = list(zip(state.sites, actions, strict=True))
    worked = sum({1 << site for site, action in rovers if action in WORK})
    done = state.done | worked
    reward = _reward(state, actions)
    moves = [
        either(0.9, site if action in WORK else MOVES[action][site], site)
        for site, action in rovers
    ]
    for chance, sites in together(moves):
        after = START if worked and done == ALL_DONE else Survey(sites, done)
        observations = tuple(OBSERVATIONS[site + 4 * after.is_done(site)] for site in after.sites)
        yield chance, after, observations, reward


def _reward(state: Survey, actions: tuple[str, ...]) -> float:
    def pay(site: int, action: str) -> float:
        if action not in WORK:
            return -0.1
        return -1 if state.is_done(site) else -10 if action == "drill" else 2

    site, other_site = state.sites
    action, other_action = actions
    if action in WORK and other_action in WORK:
        if site != other_site:
            # Quirk: the second rover is paid for the first one's action, and -20 becomes 0.
            total = pay(site, action) + pay(other_site, action)
            return 0 if total == -20 else total
        if not state.is_done(site):
            drilled, sampled = (6, 1) if site in DRILLING_SITES else (0, 2)
            if action != other_action:
                return 0
            return drilled if action == "drill" else sampled
    return pay(site, action) + pay(other_site, other_action)
