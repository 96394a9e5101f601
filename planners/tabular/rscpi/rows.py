"""The kernels' step through the model: mass goes forward along rows, and utility comes back.

Each row has a number for every joint next memory `z`. Four sums at a time stay in registers, and at
the edge the last one repeats.
"""

from planners.runtime.compiling import subroutine
from planners.tabular.rscpi.lanes import Lanes, Pointer, fill, multiply_add, skip
from planners.tabular.rscpi.layout import Outcomes


@subroutine
def send_mass(
    outcomes: Outcomes, count: int, mass: Pointer, growth: Pointer, tilted: int, out: Pointer
) -> None:
    """The mass that the first `count` rows send to each cell.

    It is gathered by the pair that it arrives at, so that each cell is written only once.
    """
    arrivals = outcomes.arrivals
    Z = outcomes.joint_memories
    zero = fill(mass[0], 0.0)
    for pair in range(arrivals.start.size - 1):
        cell = skip(out, pair * Z)
        for z0 in range(0, Z, 4):
            z1, z2, z3 = min(z0 + 1, Z - 1), min(z0 + 2, Z - 1), min(z0 + 3, Z - 1)
            d0 = d1 = d2 = d3 = zero
            for e in range(arrivals.start[pair], arrivals.start[pair + 1]):
                r = arrivals.row[e]
                if r >= count:
                    break
                p = fill(zero, arrivals.probability[e])
                row = skip(mass, r * Z)
                if tilted:
                    p *= growth[arrivals.reward_index[e]]
                d0, d1 = multiply_add(p, row[z0], d0), multiply_add(p, row[z1], d1)
                d2, d3 = multiply_add(p, row[z2], d2), multiply_add(p, row[z3], d3)
            cell[z0], cell[z1], cell[z2], cell[z3] = d0, d1, d2, d3


@subroutine
def reward_of(outcomes: Outcomes, count: int, mass: Pointer) -> Lanes:
    """What the mass in the first `count` rows earns."""
    Z = outcomes.joint_memories
    reward = fill(mass[0], 0.0)
    for r in range(count):
        total = mass[r * Z]
        for z in range(1, Z):
            total += mass[r * Z + z]
        reward = multiply_add(total, fill(total, outcomes.row_reward[r]), reward)
    return reward


@subroutine
def row_utilities(
    outcomes: Outcomes,
    count: int,
    U: Pointer,
    growth: Pointer,
    gain: Pointer,
    gentle: Lanes,
    out: Pointer,
) -> None:
    """The mean utility of each row's outcomes, for each joint next memory."""
    Z = outcomes.joint_memories
    zero = fill(gentle, 0.0)
    for r in range(count):
        row = skip(out, r * Z)
        for z0 in range(0, Z, 4):
            z1, z2, z3 = min(z0 + 1, Z - 1), min(z0 + 2, Z - 1), min(z0 + 3, Z - 1)
            base = u0 = u1 = u2 = u3 = zero
            for e in range(outcomes.row_start[r], outcomes.row_start[r + 1]):
                p = fill(gentle, outcomes.probability[e])
                reward = outcomes.reward_index[e]
                base = multiply_add(p, gain[reward], base)
                p *= growth[reward]
                later = skip(U, outcomes.cell[e])
                u0, u1 = multiply_add(p, later[z0], u0), multiply_add(p, later[z1], u1)
                u2, u3 = multiply_add(p, later[z2], u2), multiply_add(p, later[z3], u3)
            base *= gentle  # only gentle lanes add the gains
            row[z0], row[z1], row[z2], row[z3] = base + u0, base + u1, base + u2, base + u3
