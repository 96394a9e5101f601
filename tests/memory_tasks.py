"""Tasks that need memory, chance or foresight, for tests and benchmarks."""

import itertools

import decpomdp_envs as dp


def parity(bits):
    """Each of two agents sees fair bits, and the XOR of their answers must be that of all."""

    def step(state, actions):
        seen, odd = state
        if seen == bits:
            return [(1, (0, 0), ("blank", "blank"), actions[0] ^ actions[1] == odd)]
        pairs = itertools.product((0, 1), repeat=2)
        return [(1 / 4, (seen + 1, odd ^ a ^ b), (a, b), 0) for a, b in pairs]

    return dp.DecPOMDP.from_rules({(0, 0): 1}, step, actions=[2, 2])


def flipping_guess():
    """A blind agent is paid for naming its state, which then flips.

    A fixed guess pays once, and a coin half of the time, which is worth 5.
    """

    def step(state, actions):
        right = actions == (state,)
        yield 1.0, state ^ right, (0,), float(right)

    return dp.DecPOMDP.from_rules({0: 0.5, 1: 0.5}, step, actions=[2], discount=0.9)


def corridor():
    """Staying pays a little at once. Only 30 steps along the corridor pay more: 20.6 in 32."""

    def step(place, actions):
        if actions == ("go", "go"):
            yield 1.0, min(place + 1, 30), (0, 0), 20.0 * (place == 29)
        else:
            yield 1.0, 0, (0, 0), 0.3

    return dp.DecPOMDP.from_rules({0: 1.0}, step, actions=[["stay", "go"]] * 2)


def dark_room(size=7):
    """One agent is put anywhere in a room, feels only bumps, and must stop at the centre."""
    places = list(itertools.product(range(size), repeat=2))
    moves = {"up": (0, 1), "down": (0, -1), "left": (-1, 0), "right": (1, 0)}

    def step(place, actions):
        if actions == ("stop",):
            reward = 10 if place == (size // 2, size // 2) else -1
            return [(1 / len(places), start, ("new",), reward) for start in places]
        there = tuple(x + dx for x, dx in zip(place, moves[actions[0]], strict=True))
        if there not in places:
            return [(0.9, place, ("bump",), 0), (0.1, place, ("nothing",), 0)]
        return [(0.95, there, ("nothing",), 0), (0.05, place, ("nothing",), 0)]

    start = dict.fromkeys(places, 1 / len(places))
    return dp.DecPOMDP.from_rules(start, step, actions=[[*moves, "stop"]], discount=0.95)


def noisy_tiger():
    """Dec-Tiger, with a metric that counts the agents who listen."""
    return dp.load("dectiger").with_metrics(noise=lambda _, actions, __: actions.count("listen"))
