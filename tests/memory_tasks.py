"""A task that needs memory, for tests and benchmarks."""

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
