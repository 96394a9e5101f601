"""RS-CPI for a batch of runs, one in each lane. `layout` defines the terms.

An iteration has two passes. The forward pass finds each stage's occupancy under the present rules.
The backward pass then goes from the last stage to the first. At each stage the agents take turns:
one values its choices against the others' newest rules, and moves its rule a step `alpha` towards
the best of them (Sinha, Geist and Mahajan, 2026).

Why it works: the occupancy of a stage depends only on earlier rules, which the backward pass has
not yet changed. With that occupancy and the others' rules fixed, the mean utility from the stage on
is linear in one agent's rule, so a step towards the greedy rule cannot lower it. At temperature 0
the utility is the value, and the whole value cannot fall. A higher temperature gives more weight to
the outcomes in which the teammates happen to go along, which lets a team leave a poor convention.

The joint rule is never formed: each block is contracted with one agent's rule at a time. A
contraction consumes the leading axis and appends the new one, so it is always a matrix product.

    d   [cell]               the occupancy
    U   [cell]               the utility, in the form that `utilities` describes
    Q   [joint choice]       the utility of each joint choice, in one state
    q   [situation, choice]  one agent's local values
    pi  [situation, choice]  a stage's rules, agent after agent

`L` is the temperature. `R` counts an agent's situations in a block, `C` its choices, and `Z` the
joint memories.
"""

from typing import NamedTuple

from decpomdp_envs.sparse import Ints
from planners.runtime.compiling import inlined, kernel, subroutine
from planners.tabular.rscpi import utilities
from planners.tabular.rscpi.algebra import Matrix, clear, exp, extremes, product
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
    RULE_OFFSET,
    SITUATIONS,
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
POLICY = 0  # [stage, rule]
OCCUPANCY = 1  # [stage + 1, cell]
EXIT = 2  # [cell], the values after the last stage
UTILITY = 3  # [cell], of the stage that the backward pass has last updated
ROWS = 4  # [row, joint next memory]: mass in the forward pass, and utility in the backward one
PARTIAL = 5  # for each block, Q contracted with the rules of all agents but the last
LOCAL = 6  # [rule], the local values of all agents
SOURCE, TARGET = 7, 8  # contractions pass back and forth between these two
WEIGHTS = 9  # the masses of one block's cells
GROWTH, GAIN = 10, 11  # [reward], as `utilities.price_rewards` writes them
VALUE = 12  # the mean return
GENTLE = 13  # 1 in the lanes whose utilities have the gentle form, and 0 in the others
WEAKEST = 14  # the lowest ratio of two steep utilities, which warns of underflow


class PassSettings(NamedTuple):
    """What is the same for all lanes and iterations."""

    passes: int
    discount: float
    tie: float
    log_negligible: float


class _Workspace(NamedTuple):
    """All the lanes that a batch holds."""

    start: Pointer
    parts: Ints  # [parts + 1], where each begins


@inlined
def _part(work: _Workspace, name: int, offset: int) -> Pointer:
    return skip(work.start, work.parts[name] + offset)


@kernel
def iterate(
    layout: Layout,
    outcomes: Outcomes,
    workspace: LaneArray,
    parts: Ints,
    spans: Ints,
    schedule: LaneArray,
    settings: PassSettings,
    stop: Ints,
) -> None:
    """Run an iteration for each `(temperature, step, tilt)` of `schedule`, until `stop[0]` is set.

    Part `p` of `workspace` starts at `parts[p]`. `spans` has a row for each stage, and one more.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    work = _Workspace(pointer(workspace), parts)
    numbers = pointer(schedule)
    for k in range(schedule.shape[0]):
        L, alpha, tilt = numbers[3 * k], numbers[3 * k + 1], numbers[3 * k + 2]
        if settings.passes & FORWARD:
            _forward(layout, outcomes, work, spans, tilt, settings, stop)
        if settings.passes & BACKWARD:
            _backward(layout, outcomes, work, spans, L, alpha, settings, stop)
    swap_float_mode(mode)


@subroutine
def _forward(
    layout: Layout,
    outcomes: Outcomes,
    work: _Workspace,
    spans: Ints,
    L: Lanes,
    settings: PassSettings,
    stop: Ints,
) -> None:
    """Fill in the occupancy after the first stage's. If it is the only pass, find the value.

    A tilted pass weighs each history by `exp(L * its rewards)`. The whole entropic value is then a
    function of the mean utility at any one stage, so the backward pass cannot lower it either.
    """
    cells = layout.prior.size
    Z = outcomes.joint_memories
    mass = _part(work, ROWS, 0)
    growth = _part(work, GROWTH, 0)
    tilted = settings.passes & TILTED
    value = fill(L, 0.0)
    for t in range(spans.shape[0] - 1):
        if stop[0]:
            return
        weight = fill(L, settings.discount**t)
        d = _part(work, OCCUPANCY, t * cells)
        pi = _part(work, POLICY, t * layout.agents[-1, FIRST_RULE])
        clear(mass, spans[t, END_ROW] * Z)
        for b in range(spans[t, FIRST_BLOCK], spans[t, END_BLOCK]):
            source, target = _part(work, SOURCE, 0), _part(work, TARGET, 0)
            first = layout.blocks[b, FIRST_CELL]
            size = layout.blocks[b + 1, FIRST_CELL] - first
            for k in range(size):
                source[k] = d[layout.cell_order[0, first + k]]
            # Each agent in turn: [its situation, rest] becomes [rest, its choice].
            for i in range(layout.runs.shape[1]):
                R, C = layout.runs[b, i, SITUATIONS], layout.agents[i, CHOICES]
                rule = Matrix(skip(pi, layout.runs[b, i, RULE_OFFSET]), C, 1)
                rest = size // R
                product(Matrix(target, C, 1), Matrix(source, 1, rest), rule, (rest, C, R), False)
                source, target = target, source
                size = rest * C
            # That leaves the mass of each joint choice, which goes to its row of outcomes.
            state = layout.blocks[b, STATE]
            for a in range(outcomes.state_rows.shape[1]):
                row = skip(mass, outcomes.state_rows[state, a] * Z)
                chosen = skip(source, layout.action_place[-1, a])
                for z in range(Z):
                    row[z] += chosen[layout.memory_place[-1, z]]

        if tilted:
            utilities.price_rewards(outcomes.rewards, L * weight, growth, _part(work, GAIN, 0))
        following = skip(d, cells)
        send_mass(outcomes, spans[t, END_ROW], mass, growth, tilted, following)
        if settings.passes == FORWARD:
            value = multiply_add(weight, reward_of(outcomes, spans[t, END_ROW], mass), value)
        if tilted:  # no choice depends on the occupancy's scale, so keep it within range
            largest = extremes(following, 0, cells)[1]
            for cell in range(cells):
                following[cell] /= largest
    work.start[work.parts[VALUE]] = value


@subroutine
def _backward(
    layout: Layout,
    outcomes: Outcomes,
    work: _Workspace,
    spans: Ints,
    L: Lanes,
    alpha: Lanes,
    settings: PassSettings,
    stop: Ints,
) -> None:
    """Update every rule, from the last stage to the first, and agent by agent."""
    stages = spans.shape[0] - 1
    agents = layout.runs.shape[1]
    g = settings.discount
    U = _part(work, UTILITY, 0)
    q = _part(work, LOCAL, 0)
    growth, gain = _part(work, GROWTH, 0), _part(work, GAIN, 0)
    negligible = exp(fill(L, settings.log_negligible))
    gentle = weakest = fill(L, 1.0)
    for t in range(stages - 1, -1, -1):
        if stop[0]:
            return
        # Take the next stage's utilities back through the model, to each row of outcomes.
        first = layout.blocks[spans[t + 1, FIRST_BLOCK], FIRST_CELL]
        end = layout.blocks[spans[t + 1, END_BLOCK], FIRST_CELL]
        L_t = L * fill(L, g**t)
        if t == stages - 1:
            gentle = utilities.from_values(_part(work, EXIT, 0), U, first, end, L_t * fill(L, g))
        if t == stages - 1 or g < 1:
            utilities.price_rewards(outcomes.rewards, L_t, growth, gain)
        gentle, ratio = utilities.rescale(U, first, end, gentle, L_t, g)
        weakest = if_greater(ratio, weakest, weakest, ratio)
        row_utilities(outcomes, spans[t, END_ROW], U, growth, gain, gentle, _part(work, ROWS, 0))

        # The agents take turns. A group that shares its rules steps at its last member's turn.
        d = _part(work, OCCUPANCY, t * layout.prior.size)
        pi = _part(work, POLICY, t * layout.agents[-1, FIRST_RULE])
        blocks = (spans[t, FIRST_BLOCK], spans[t, END_BLOCK])
        clear(q, layout.agents[-1, FIRST_RULE])
        turn, turns = 0, agents
        while turn < turns:
            i = min(turn, agents - 1)
            _local_values(layout, outcomes, work, blocks, i, d, pi, negligible)
            if turn < agents and layout.last_sharer[i] == i:
                shares = _step_group(layout, i, pi, q, alpha, settings.tie, negligible)
                # The last agent's partial sums need another turn if others' rules moved with its.
                if shares and i == agents - 1:
                    turns += 1
            turn += 1

        # The last agent's partial sums, under its new rule, are the stage's utilities.
        C = layout.agents[agents - 1, CHOICES]
        target = _part(work, TARGET, 0)
        for b in range(*blocks):
            first = layout.blocks[b, FIRST_CELL]
            size = layout.blocks[b + 1, FIRST_CELL] - first
            R = layout.runs[b, -1, SITUATIONS]
            rest = size // R
            rule = Matrix(skip(pi, layout.runs[b, -1, RULE_OFFSET]), C, 1)
            partial = Matrix(_part(work, PARTIAL, layout.blocks[b, FIRST_PARTIAL]), rest, 1)
            product(Matrix(target, rest, 1), rule, partial, (R, rest, C), False)
            for k in range(size):
                U[layout.cell_order[-1, first + k]] = target[k]
    work.start[work.parts[GENTLE]] = gentle
    work.start[work.parts[WEAKEST]] = weakest


@subroutine
def _local_values(
    layout: Layout,
    outcomes: Outcomes,
    work: _Workspace,
    blocks: tuple[int, int],
    i: int,
    d: Pointer,
    pi: Pointer,
    negligible: Lanes,
) -> None:
    """Sum agent `i`'s local values over `blocks`, each weighted by its situation's mass.

    The sums are not divided by that mass, since all choices of one situation have the same.
    """
    agents = layout.runs.shape[1]
    Z = outcomes.joint_memories
    choices = layout.agents[i, CHOICES]
    rows = _part(work, ROWS, 0)
    weights = _part(work, WEIGHTS, 0)
    for b in range(*blocks):
        partial = _part(work, PARTIAL, layout.blocks[b, FIRST_PARTIAL])
        Q, spare = _part(work, SOURCE, 0), _part(work, TARGET, 0)
        if agents == 1:
            Q = partial
        state = layout.blocks[b, STATE]
        size = outcomes.state_rows.shape[1] * Z
        for a in range(outcomes.state_rows.shape[1]):
            row = skip(rows, outcomes.state_rows[state, a] * Z)
            chosen = skip(Q, layout.action_place[i, a])
            for z in range(Z):
                chosen[layout.memory_place[i, z]] = row[z]
        # Each teammate in turn: [its choice, rest] becomes [rest, its situation].
        for later in range(i + 1, i + agents):
            j = later if later < agents else later - agents
            R, C = layout.runs[b, j, SITUATIONS], layout.agents[j, CHOICES]
            rule = Matrix(skip(pi, layout.runs[b, j, RULE_OFFSET]), C, 1)
            rest = size // C
            if later == 2 * agents - 2:  # the last agent's last contraction
                spare = partial
            product(Matrix(spare, 1, R), rule, Matrix(Q, rest, 1), (R, rest, C), False)
            Q, spare = spare, Q
            size = rest * R

        # That leaves [agent i's choice, the teammates' situations], to be weighed by the occupancy.
        # A trace of the prior gives a situation that is never reached a sensible choice.
        first = layout.blocks[b, FIRST_CELL]
        R = layout.runs[b, i, SITUATIONS]
        rest = size // choices
        for k in range(R * rest):
            cell = layout.cell_order[i, first + k]
            weights[k] = multiply_add(negligible, fill(negligible, layout.prior[cell]), d[cell])
        q = Matrix(_part(work, LOCAL, layout.runs[b, i, RULE_OFFSET]), choices, 1)
        product(q, Matrix(weights, rest, 1), Matrix(Q, 1, rest), (R, choices, rest), True)


@subroutine
def _step_group(
    layout: Layout, i: int, pi: Pointer, q: Pointer, alpha: Lanes, tie: float, negligible: Lanes
) -> bool:
    """Step agent `i`'s rule by the local values of all who share it. Returns whether others do.

    The sum of the members' local values is the gradient of the utility in their common rule.
    """
    first = layout.agents[i, FIRST_RULE]
    size = layout.agents[i + 1, FIRST_RULE] - first
    C = layout.agents[i, CHOICES]
    shares = False
    for j in range(i):
        if layout.last_sharer[j] == i:
            shares = True
            for k in range(size):
                q[first + k] += q[layout.agents[j, FIRST_RULE] + k]
    for at in range(first, first + size, C):
        _step(skip(pi, at), skip(q, at), C, alpha, tie, negligible)
    for j in range(i):
        if layout.last_sharer[j] == i:
            for k in range(size):
                pi[layout.agents[j, FIRST_RULE] + k] = pi[first + k]
    return shares


@subroutine
def _step(
    rule: Pointer, q: Pointer, choices: int, alpha: Lanes, tie: float, negligible: Lanes
) -> None:
    """Move one situation's rule by `alpha` towards its first best choice."""
    zero = fill(alpha, 0.0)
    best = extremes(q, 0, choices)[1]
    good = best * if_greater(best, zero, fill(alpha, 1 - tie), fill(alpha, 1 + tie))
    keep = fill(alpha, 1.0) - alpha
    # Lanes cannot branch. In each, the first good choice takes all of `left`, and leaves 0.
    left = alpha
    for c in range(choices):
        p = multiply_add(keep, rule[c], if_greater(good, q[c], zero, left))
        left = if_greater(good, q[c], left, zero)
        rule[c] = if_greater(p, negligible, p, zero)
