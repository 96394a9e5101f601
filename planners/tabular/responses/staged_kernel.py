"""The kernel of `staged`: the best policy in a finite-horizon POMDP.

**The idea.** What an agent should do depends on its history only through its belief. So a forward
pass lists the distinct beliefs that each step can reach, and a backward pass gives each its best
action, from the values of the beliefs that follow. That is exact.

Where a step reaches too many beliefs, it is *cut*: only the likeliest under the agent's present
rules go on. A belief that was left out then takes the best node of those that were kept, which it
finds from the nodes' values at every key. Those are the true values of real policies, so the
returned policy earns exactly the returned value, although a better one may exist.

**The data.** `Pomdp` describes steps and keys, and `beliefs` describes branches and nodes. The
forward pass leaves a `_StepExpansion` for each step, and the backward pass `_StepNodes`.

**The steps** are `_list_beliefs`, `_back_up` and `_reachable`. Work is in the units of `Budget`.
"""

from typing import NamedTuple

import numpy as np

from decpomdp_envs.sparse import Floats, Ints, SparseRows
from planners.runtime.compiling import allocating, kernel
from planners.tabular.merging import numbered_rows
from planners.tabular.responses.beliefs import (
    NO_LINK,
    Successors,
    best_nodes,
    node_values,
    picked,
    start_belief,
    successors,
)
from planners.tabular.responses.folding import Stage
from planners.tabular.responses.pomdp import Pomdp

_OFF_COURSE = 0.05  # the weight of an action that the agent does not take at present
_KEPT_ENTRIES = 3_000_000  # of successors; any beyond are computed again on the way back


class Course(NamedTuple):
    """The agent's present rules, which show the beliefs that matter most."""

    codes: Ints  # [stage, observation, memory], as in `Choices`
    stage_of: Ints  # [decisions], the stage that makes each
    noise: Floats  # [any number], random factors that the beliefs' weights take in turn


class Room(NamedTuple):
    """How large the search may grow."""

    step_entries: float  # of the POMDP, that one step's beliefs may pass through before a cut
    step_beliefs: int  # that one step may have before a cut
    all_entries: int  # that may be held at once; with more, the search gives up


class _StepExpansion(NamedTuple):
    """One step's beliefs and their branches. The middle fields are those of `Successors`."""

    beliefs: SparseRows
    reward: Floats  # [beliefs, actions]
    pair: Ints  # [branches]
    observation: Ints  # [branches]
    chance: Floats  # [branches]
    child: Ints  # [branches], the number of the next belief among the distinct ones
    is_cut: bool  # whether some of those are left out, so that `child` does not lead to a node
    next_beliefs: SparseRows  # after each branch; stored only for a cut, and while there is room


class _BeliefTree(NamedTuple):
    """What the forward pass has listed."""

    expansions: list[_StepExpansion]  # [steps], or fewer if the search must give up
    first_cut: int  # the number of steps, if none is cut
    observations: int


class _StepNodes(NamedTuple):
    """One step of a policy."""

    action: Ints  # [nodes]
    links: Ints  # [nodes, observations], a node of the next step or `NO_LINK`


@kernel
def best_policy(
    stop: Ints, pomdp: Pomdp, discount: float, course: Course, room: Room, ties: Floats
) -> tuple[float, float, bool, Ints, Ints, Ints]:
    """The work, the value, whether it is exact, and the policy as `_reachable` gives it.

    The policy is empty if the search was stopped, or outgrew its room. `ties` is as for `solved`.
    """
    steps = pomdp.first_row.size
    tree, work = _list_beliefs(stop, pomdp, course, room)
    if len(tree.expansions) == steps:
        policy, value, work = _back_up(stop, pomdp, discount, ties, room, tree, work)
        if len(policy) == steps:
            counts, actions, links = _reachable(policy)
            return work, value, tree.first_cut == steps, counts, actions, links
    empty = np.zeros(0, np.int64)
    return work, 0.0, False, empty, empty, np.zeros((0, tree.observations), np.int64)


@allocating
def _stage_at(pomdp: Pomdp, step: int) -> Stage:
    """A view of one step. Its rows run on into those of the later steps."""
    first_key = pomdp.first_key
    return Stage(
        pomdp.row_start[pomdp.first_row[step] :],
        pomdp.observation,
        pomdp.following,
        pomdp.probability,
        pomdp.reward[first_key[step] : first_key[step + 1]],
        np.arange(first_key[step + 2] - first_key[step + 1]),
    )


# The forward pass


@allocating
def _list_beliefs(
    stop: Ints, pomdp: Pomdp, course: Course, room: Room
) -> tuple[_BeliefTree, float]:
    """The beliefs of all steps, and the work."""
    steps = pomdp.first_row.size
    observations = course.codes.shape[1]
    expansions = []
    first_cut = steps
    work = 0.0
    held_entries = stored_entries = 0
    beliefs = start_belief()
    weight = np.ones(1)  # of each belief, near the present course
    choice = np.zeros(1, np.int64)  # that the present rules make at each belief
    passed = pomdp.row_start[pomdp.first_row[0] + 1]  # the entries that the beliefs pass through
    for step in range(steps):
        stage = _stage_at(pomdp, step)
        cells = observations * stage.next_keys.size
        held_entries += beliefs.column.size
        if stop[0] or held_entries + max(passed, cells) > room.all_entries:
            break
        after = successors(stage, beliefs, observations)
        branches = after.pair.size
        held_entries += branches
        work += 3 + (passed + cells / 8) / 200 + (branches + after.reward.size) / 15

        # Branches that lead to the same belief become one child.
        child, first_branch = numbered_rows(after.fingerprint.reshape((-1, 1)))
        children = first_branch.size
        kept = np.arange(children)
        if step + 1 < steps:
            next_rows = pomdp.row_start[pomdp.first_row[step + 1] :]
            costs = _entries_passed(after.beliefs, first_branch, next_rows, stage.reward.shape[1])
            codes = course.codes[course.stage_of[step]]
            weight, choice = _follow_course(after, child, children, weight, choice, codes)
            if costs.sum() > room.step_entries or children > room.step_beliefs:
                kept = _likeliest(weight, costs, room, course.noise, step)
                first_cut = min(first_cut, step)
            passed = costs[kept].sum()
            weight = weight[kept] / weight[kept].sum() + 1e-200
            choice = choice[kept]

        is_cut = kept.size < children
        stored_branches = 0
        if is_cut and stored_entries + after.beliefs.column.size <= _KEPT_ENTRIES:
            stored_entries += after.beliefs.column.size
            stored_branches = branches
        # The copies free the larger arrays that `after` is a view of.
        expansions.append(
            _StepExpansion(
                beliefs,
                after.reward,
                after.pair.copy(),
                after.observation.copy(),
                after.chance.copy(),
                child,
                is_cut,
                picked(after.beliefs, np.arange(stored_branches)),
            )
        )
        beliefs = picked(after.beliefs, first_branch[kept])
    return _BeliefTree(expansions, first_cut, observations), work


@allocating
def _entries_passed(beliefs: SparseRows, rows: Ints, row_start: Ints, actions: int) -> Ints:
    """How many of a step's entries each of the beliefs in `rows` passes through."""
    belief_start, key, _ = beliefs
    costs = np.zeros(rows.size, np.int64)
    for b in range(rows.size):
        for n in range(belief_start[rows[b]], belief_start[rows[b] + 1]):
            costs[b] += row_start[(key[n] + 1) * actions] - row_start[key[n] * actions]
    return costs


@allocating
def _follow_course(
    after: Successors, child: Ints, children: int, weight: Floats, choice: Ints, codes: Ints
) -> tuple[Floats, Ints]:
    """Each child's weight, and the choice that the present rules make there.

    The weight is about the probability of getting there if the agent seldom departs from its
    rules. They may come to one belief in several memory states, of which the likeliest counts.
    """
    reward, pair, observation, chance, _, _ = after
    child_weight = np.zeros(children)
    child_choice = np.zeros(children, np.int64)
    heaviest = np.zeros(children)
    for branch in range(pair.size):
        belief, action = divmod(pair[branch], reward.shape[1])
        usual_action, memory = divmod(choice[belief], codes.shape[1])
        factor = 1.0 if action == usual_action else _OFF_COURSE
        arriving = weight[belief] * chance[branch] * factor
        c = child[branch]
        child_weight[c] += arriving
        if arriving >= heaviest[c]:
            heaviest[c] = arriving
            child_choice[c] = codes[observation[branch], memory]
    return child_weight, child_choice


@allocating
def _likeliest(weight: Floats, costs: Ints, room: Room, noise: Floats, step: int) -> Ints:
    """The numbers, ascending, of the heaviest beliefs that fit into the room. One always does."""
    # Positive floats sort as their bits do, and the exact search compiles a sort of integers too.
    scores = np.empty(weight.size)
    sort_keys = scores.view(np.int64)
    for b in range(weight.size):
        scores[b] = weight[b] * noise[(b * (step + 1) + 97 * step) % noise.size]
        sort_keys[b] = -sort_keys[b]
    is_kept = np.zeros(weight.size, np.int64)
    count = spent = 0
    for b in np.argsort(sort_keys, kind="mergesort"):
        spent += costs[b]
        # Each belief that is kept also becomes a node, which the others are tried against.
        is_full = count == room.step_beliefs or spent * (1 + count / 200) > room.step_entries
        if count and is_full:
            break
        is_kept[b] = 1
        count += 1
    kept = np.empty(count, np.int64)
    for b in range(weight.size - 1, -1, -1):
        if is_kept[b]:
            count -= 1
            kept[count] = b
    return kept


# The backward pass


@allocating
def _back_up(
    stop: Ints,
    pomdp: Pomdp,
    discount: float,
    ties: Floats,
    room: Room,
    tree: _BeliefTree,
    work: float,
) -> tuple[list[_StepNodes], float, float]:
    """Each step's nodes, the last step first; the value; and the work so far.

    It uses up the expansions. The list ends early if the search must give up.
    """
    expansions, first_cut, observations = tree
    policy = []
    # These describe the step that follows the one in hand.
    node = np.zeros(0, np.int64)  # [beliefs]
    value = np.zeros(0)  # [beliefs]
    later = np.zeros((1, 1))  # [nodes, keys], computed only after the first cut
    for step in range(len(expansions) - 1, -1, -1):
        expansion = expansions.pop()
        stage = _stage_at(pomdp, step)
        if expansion.is_cut:
            next_beliefs = expansion.next_beliefs
            if next_beliefs.row_start.size == 1:
                next_beliefs = successors(stage, expansion.beliefs, observations).beliefs
            next_node, next_value = best_nodes(next_beliefs, later)
            work += next_beliefs.column.size * (30 + len(later)) / 6000
        else:
            next_node = node[expansion.child]
            next_value = value[expansion.child]
        factor = discount if step else 1.0  # the start takes no time
        plans, value = _best_plans(
            expansion, next_node, next_value, observations, factor, ties[step % len(ties)]
        )

        # Beliefs with the same action and links share a node.
        node, first_belief = numbered_rows(plans)
        follows_a_cut = step > first_cut
        nodes = _nodes_of(plans, first_belief, follows_a_cut)
        keys, actions = stage.reward.shape
        if stop[0] or (follows_a_cut and nodes.action.size * keys > room.all_entries):
            break
        if follows_a_cut:
            later = node_values(stage, nodes.action, nodes.links, later, discount)
            entries = stage.row_start[keys * actions] - stage.row_start[0]
            work += nodes.action.size * entries / actions / 1000
        policy.append(nodes)
    return policy, value[0], work


@allocating
def _best_plans(
    expansion: _StepExpansion,
    next_node: Ints,
    next_value: Floats,
    observations: int,
    discount: float,
    ties: Floats,
) -> tuple[Ints, Floats]:
    """The Bellman backup, given the node and the value after each branch.

    Returns each belief's *plan*, a row of its best action and then its links, and its value.
    """
    _, worth, pair, observation, chance, _, _, _ = expansion  # the rewards are overwritten
    beliefs, actions = worth.shape
    for branch in range(pair.size):
        b, action = divmod(pair[branch], actions)
        worth[b, action] += discount * chance[branch] * next_value[branch]
    plans = np.full((beliefs, 1 + observations), NO_LINK)
    value = np.empty(beliefs)
    for b in range(beliefs):
        order = b % len(ties)
        best = 0
        for action in range(1, actions):
            if worth[b, action] + ties[order, action] > worth[b, best] + ties[order, best]:
                best = action
        plans[b, 0] = best
        value[b] = worth[b, best]
    for branch in range(pair.size):
        b, action = divmod(pair[branch], actions)
        if plans[b, 0] == action:
            plans[b, 1 + observation[branch]] = next_node[branch]
    return plans, value


@allocating
def _nodes_of(plans: Ints, rows: Ints, needs_all_links: bool) -> _StepNodes:
    """The plans in `rows` as nodes.

    After a cut, other beliefs may come to a node, and meet observations that its belief cannot. A
    missing link then copies another node's link for that observation.
    """
    action = np.empty(rows.size, np.int64)
    links = np.empty((rows.size, plans.shape[1] - 1), np.int64)
    for n in range(rows.size):
        action[n] = plans[rows[n], 0]
    for y in range(links.shape[1]):
        stand_in = 0
        for n in range(rows.size):
            links[n, y] = plans[rows[n], 1 + y]
            stand_in = max(stand_in, links[n, y])
        if needs_all_links:
            for n in range(rows.size):
                if links[n, y] == NO_LINK:
                    links[n, y] = stand_in
    return _StepNodes(action, links)


# The result


@allocating
def _reachable(policy: list[_StepNodes]) -> tuple[Ints, Ints, Ints]:
    """The nodes that the start leads to, numbered anew, from a list with the last step first.

    Returns how many each step has, their actions from step 1 on, and their links from step 0 on.
    """
    size = 0
    for nodes in policy:
        size += nodes.action.size
    observations = policy[0].links.shape[1]
    counts = np.zeros(len(policy), np.int64)
    old_number = np.zeros(size, np.int64)
    actions = np.empty(size, np.int64)
    links = np.full((size, observations), NO_LINK)
    counts[0] = 1
    first = 0
    for step in range(len(policy) - 1):
        old_links = policy[-1 - step].links
        next_action = policy[-2 - step].action
        new_number = np.full(next_action.size, NO_LINK)
        end = first + counts[step]
        found = 0
        for n in range(first, end):
            for y in range(observations):
                target = old_links[old_number[n], y]
                if target == NO_LINK:
                    continue
                if new_number[target] == NO_LINK:
                    new_number[target] = found
                    old_number[end + found] = target
                    actions[end - 1 + found] = next_action[target]
                    found += 1
                links[n, y] = new_number[target]
        counts[step + 1] = found
        first = end
    return counts, actions, links
