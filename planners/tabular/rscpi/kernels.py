"""RS-CPI for a batch of runs, one in each lane. `layout` defines the terms.

The joint rule is never formed: each block is contracted with one agent's rule at a time. A
contraction consumes the leading axis and appends the new one, so it is always a matrix product.
`d` is the occupancy of cells, `U` their utility, `Q` the utility of joint choices, `q` one agent's
local values, and `pi` a stage's rules.
"""

from typing import NamedTuple

from decpomdp_envs.sparse import Ints
from planners.runtime.compiling import kernel, subroutine
from planners.tabular.rscpi import utilities
from planners.tabular.rscpi.algebra import clear, exp, extremes, product
from planners.tabular.rscpi.lanes import (
    FLUSH_DENORMALS,
    Lanes,
    Pointer,
    fill,
    if_greater,
    multiply_add,
    pointer,
    skip,
    swap_float_mode,
)
from planners.tabular.rscpi.layout import (
    CHOICES,
    FIRST_CELL,
    FIRST_PARTIAL,
    FIRST_RULE,
    STATE,
    Layout,
    Outcomes,
)
from planners.tabular.rscpi.precision import LaneArray
from planners.tabular.rscpi.rows import reward_of, row_utilities, send_mass

FORWARD, TILTED, BACKWARD = 1, 2, 4  # the passes of an iteration, as flags
# The columns of `spans`: what can occur at each stage.
FIRST_BLOCK, END_BLOCK, END_ROW = range(3)
# The parts of the workspace. The kernels leave their findings in the last three.
POLICY, OCCUPANCY, EXIT, UTILITY, ROWS, PARTIAL, LOCAL = range(7)
SOURCE, TARGET, WEIGHTS, GROWTH, GAIN, VALUE, GENTLE, WEAKEST = range(7, 15)


class Settings(NamedTuple):
    """What is the same for all lanes and iterations."""

    passes: int
    discount: float
    tie: float
    log_negligible: float


@kernel
def iterate(
    layout: Layout,
    outcomes: Outcomes,
    workspace: LaneArray,
    parts: Ints,
    spans: Ints,
    schedule: LaneArray,
    settings: Settings,
    stop: Ints,
) -> None:
    """Run an iteration for each `(temperature, step, tilt)` of `schedule`, until `stop[0]` is set.

    Part `p` of `workspace` starts at `parts[p]`. `spans` has a row for each stage, and one more.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    space, numbers = pointer(workspace), pointer(schedule)
    for k in range(schedule.shape[0]):
        L, alpha, tilt = numbers[3 * k], numbers[3 * k + 1], numbers[3 * k + 2]
        if settings.passes & FORWARD:
            _forward(layout, outcomes, space, parts, spans, tilt, settings, stop)
        if settings.passes & BACKWARD:
            _backward(layout, outcomes, space, parts, spans, L, alpha, settings, stop)
    swap_float_mode(mode)


@subroutine
def _forward(
    layout: Layout,
    outcomes: Outcomes,
    space: Pointer,
    parts: Ints,
    spans: Ints,
    L: Lanes,
    settings: Settings,
    stop: Ints,
) -> None:
    """Fill in the occupancy after the first stage's. If it is the only pass, find the value."""
    cells, Z = layout.prior.size, outcomes.joint_memories
    mass, growth = skip(space, parts[ROWS]), skip(space, parts[GROWTH])
    tilted, value = settings.passes & TILTED, fill(L, 0.0)
    for t in range(spans.shape[0] - 1):
        if stop[0]:
            return
        weight = fill(L, settings.discount**t)
        d = skip(space, parts[OCCUPANCY] + t * cells)
        pi = skip(space, parts[POLICY] + t * layout.agents[-1, FIRST_RULE])
        clear(mass, spans[t, END_ROW] * Z)
        for b in range(spans[t, FIRST_BLOCK], spans[t, END_BLOCK]):
            source, target = skip(space, parts[SOURCE]), skip(space, parts[TARGET])
            first = layout.blocks[b, FIRST_CELL]
            size = layout.blocks[b + 1, FIRST_CELL] - first
            for k in range(size):
                source[k] = d[layout.cell_order[0, first + k]]
            for i in range(layout.runs.shape[1]):
                rule, R, C = (
                    skip(pi, layout.runs[b, i, 0]),
                    layout.runs[b, i, 1],
                    layout.agents[i, CHOICES],
                )
                rest = size // R
                product(target, C, 1, source, 1, rest, rule, 1, C, (rest, C, R), False)
                source, target, size = target, source, rest * C
            state = layout.blocks[b, STATE]
            for a in range(outcomes.state_rows.shape[1]):
                row = skip(mass, outcomes.state_rows[state, a] * Z)
                chosen = skip(source, layout.action_place[-1, a])
                for z in range(Z):
                    row[z] += chosen[layout.memory_place[-1, z]]

        if tilted:
            utilities.price_rewards(outcomes.rewards, L * weight, growth, skip(space, parts[GAIN]))
        following = skip(d, cells)
        send_mass(outcomes, spans[t, END_ROW], mass, growth, tilted, following)
        if settings.passes == FORWARD:
            value = multiply_add(weight, reward_of(outcomes, spans[t, END_ROW], mass), value)
        if tilted:
            largest = extremes(following, 0, cells)[1]
            for cell in range(cells):
                following[cell] /= largest
    space[parts[VALUE]] = value


@subroutine
def _backward(
    layout: Layout,
    outcomes: Outcomes,
    space: Pointer,
    parts: Ints,
    spans: Ints,
    L: Lanes,
    alpha: Lanes,
    settings: Settings,
    stop: Ints,
) -> None:
    """Update every rule, from the last stage to the first, and agent by agent."""
    stages, agents, g = spans.shape[0] - 1, layout.runs.shape[1], settings.discount
    U, q, rows = skip(space, parts[UTILITY]), skip(space, parts[LOCAL]), skip(space, parts[ROWS])
    growth, gain = skip(space, parts[GROWTH]), skip(space, parts[GAIN])
    negligible = exp(fill(L, settings.log_negligible))
    gentle = weakest = fill(L, 1.0)
    for t in range(stages - 1, -1, -1):
        if stop[0]:
            return
        first = layout.blocks[spans[t + 1, FIRST_BLOCK], FIRST_CELL]
        end = layout.blocks[spans[t + 1, END_BLOCK], FIRST_CELL]
        L_t = L * fill(L, g**t)
        if t == stages - 1:
            gentle = utilities.from_values(
                skip(space, parts[EXIT]), U, first, end, L_t * fill(L, g)
            )
        if t == stages - 1 or g < 1:
            utilities.price_rewards(outcomes.rewards, L_t, growth, gain)
        gentle, ratio = utilities.rescale(U, first, end, gentle, L_t, g)
        weakest = if_greater(ratio, weakest, weakest, ratio)
        row_utilities(outcomes, spans[t, END_ROW], U, growth, gain, gentle, rows)

        d = skip(space, parts[OCCUPANCY] + t * layout.prior.size)
        pi = skip(space, parts[POLICY] + t * layout.agents[-1, FIRST_RULE])
        blocks = (spans[t, FIRST_BLOCK], spans[t, END_BLOCK])
        clear(q, layout.agents[-1, FIRST_RULE])
        turn, turns = 0, agents
        while turn < turns:
            i = min(turn, agents - 1)
            _local_values(layout, outcomes, space, parts, blocks, i, d, pi, negligible)
            if turn < agents and layout.last_sharer[i] == i:
                shares = _step_group(layout, i, pi, q, alpha, settings.tie, negligible)
                # The last agent's partial sums need another turn if others' rules moved with its.
                turns += shares and i == agents - 1
            turn += 1

        # The last agent's partial sums, under its new rule, are the stage's utilities.
        C, target = layout.agents[agents - 1, CHOICES], skip(space, parts[TARGET])
        for b in range(*blocks):
            first, R = layout.blocks[b, FIRST_CELL], layout.runs[b, -1, 1]
            size = layout.blocks[b + 1, FIRST_CELL] - first
            rule, rest = skip(pi, layout.runs[b, -1, 0]), size // R
            partial = skip(space, parts[PARTIAL] + layout.blocks[b, FIRST_PARTIAL])
            product(target, rest, 1, rule, C, 1, partial, 1, rest, (R, rest, C), False)
            for k in range(size):
                U[layout.cell_order[-1, first + k]] = target[k]
    space[parts[GENTLE]], space[parts[WEAKEST]] = gentle, weakest


@subroutine
def _local_values(
    layout: Layout,
    outcomes: Outcomes,
    space: Pointer,
    parts: Ints,
    blocks: tuple[int, int],
    i: int,
    d: Pointer,
    pi: Pointer,
    negligible: Lanes,
) -> None:
    """Sum agent `i`'s local values over `blocks`, each weighted by its situation's mass."""
    agents, Z, own = layout.runs.shape[1], outcomes.joint_memories, layout.agents[i, CHOICES]
    rows, weights = skip(space, parts[ROWS]), skip(space, parts[WEIGHTS])
    for b in range(*blocks):
        partial = skip(space, parts[PARTIAL] + layout.blocks[b, FIRST_PARTIAL])
        Q, spare = skip(space, parts[SOURCE]), skip(space, parts[TARGET])
        if agents == 1:
            Q = partial
        state, size = layout.blocks[b, STATE], outcomes.state_rows.shape[1] * Z
        for a in range(outcomes.state_rows.shape[1]):
            row = skip(rows, outcomes.state_rows[state, a] * Z)
            chosen = skip(Q, layout.action_place[i, a])
            for z in range(Z):
                chosen[layout.memory_place[i, z]] = row[z]
        for later in range(i + 1, i + agents):
            j = later if later < agents else later - agents
            rule, R, C = (
                skip(pi, layout.runs[b, j, 0]),
                layout.runs[b, j, 1],
                layout.agents[j, CHOICES],
            )
            rest = size // C
            if later == 2 * agents - 2:  # the last agent's last contraction
                spare = partial
            product(spare, 1, R, rule, C, 1, Q, 1, rest, (R, rest, C), False)
            Q, spare, size = spare, Q, rest * R

        first, R, rest = layout.blocks[b, FIRST_CELL], layout.runs[b, i, 1], size // own
        for k in range(R * rest):
            cell = layout.cell_order[i, first + k]
            weights[k] = multiply_add(negligible, fill(negligible, layout.prior[cell]), d[cell])
        q = skip(space, parts[LOCAL] + layout.runs[b, i, 0])
        product(q, own, 1, weights, rest, 1, Q, rest, 1, (R, own, rest), True)


@subroutine
def _step_group(
    layout: Layout, i: int, pi: Pointer, q: Pointer, alpha: Lanes, tie: float, negligible: Lanes
) -> bool:
    """Step agent `i`'s rule by the local values of all who share it. Returns whether others do."""
    first, C, shares = layout.agents[i, FIRST_RULE], layout.agents[i, CHOICES], False
    size = layout.agents[i + 1, FIRST_RULE] - first
    for j in range(i):
        for k in range(size if layout.last_sharer[j] == i else 0):
            q[first + k] += q[layout.agents[j, FIRST_RULE] + k]
    for at in range(first, first + size, C):
        _step(skip(pi, at), skip(q, at), C, alpha, tie, negligible)
    for j in range(i):
        for k in range(size if layout.last_sharer[j] == i else 0):
            pi[layout.agents[j, FIRST_RULE] + k], shares = pi[first + k], True
    return shares


@subroutine
def _step(
    rule: Pointer, q: Pointer, choices: int, alpha: Lanes, tie: float, negligible: Lanes
) -> None:
    """Move one situation's rule by `alpha` towards its first best choice."""
    zero, best = fill(alpha, 0.0), extremes(q, 0, choices)[1]
    good = best * if_greater(best, zero, fill(alpha, 1 - tie), fill(alpha, 1 + tie))
    keep, left = fill(alpha, 1.0) - alpha, alpha
    for c in range(choices):
        p = multiply_add(keep, rule[c], if_greater(good, q[c], zero, left))
        left = if_greater(good, q[c], left, zero)
        rule[c] = if_greater(p, negligible, p, zero)
