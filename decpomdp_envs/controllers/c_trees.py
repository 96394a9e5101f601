"""The part of a C header that runs trees. It computes what `trees/running.py` does, in order."""

from collections.abc import Iterator, Sequence

from decpomdp_envs.controllers import c_text
from decpomdp_envs.trees.features import FeatureKind
from decpomdp_envs.trees.rules import Branch, Leaf, TreeRules, sharers
from decpomdp_envs.trees.text import TreeWording

VERSION = 1

_OPENING = """\
/* A controller of decision trees, written by `decpomdp export`. It is C99 and C++, and needs no
 * library. Do not compile it with -ffast-math, which may change the outcome of a test.
 *
 * Each agent keeps a {p}_state of its own. Call {p}_reset before an episode, and then
 * the agent's step function once for each decision:
 *
 *     int action = {p}_agent0_step(&state, entries, allowed, uniform);
 *
 * entries  The observation, as {P}_AGENT0_ENTRIES numbers in the order of
 *          {p}_agent0_entry_names. An entry with an empty name is ignored.
 * allowed  A flag for each action, or a null pointer to allow all.
 * uniform  A fresh random number from 0 up to 1, drawn apart from the other agents' numbers.
 *          Any such number will do if {P}_DETERMINISTIC is 1.
 * action   An index into {p}_agent0_action_names. It is -1, and the state is unchanged,
 *          if an entry is NaN or infinite.
 *
 * At a step at which the agent does not act, call {p}_wait instead.
 */
#ifndef {P}_H_INCLUDED
#define {P}_H_INCLUDED

#define {P}_TREE_FORMAT_VERSION {version}
#define {P}_AGENTS {agents}
#define {P}_DETERMINISTIC {deterministic}

typedef struct {{
    long stage;
    long memory;
    long last_action; /* -1 before the first decision */
    double previous[{entries}]; /* the entries at the last decision */
}} {p}_state;

typedef struct {{
    long value; /* an action, or a next memory state, where -1 keeps the present one */
    double chance;
}} {p}_choice;

static inline void {p}_reset({p}_state *state)
{{
    state->stage = 0;
    state->memory = 0;
    state->last_action = -1;
    for (int entry = 0; entry < {entries}; entry++) state->previous[entry] = 0.0;
}}

static inline void {p}_wait({p}_state *state)
{{
    state->stage += 1;
}}

static inline double {p}_abs(double number)
{{
    return number < 0.0 ? -number : number;
}}

/* Draws an action and the next memory. A leaf's actions are the choices from bounds[0] up to
 * bounds[1], and its next memory states those from there up to bounds[2]. */
static inline long {p}_draw(const {p}_choice *choices, const long *bounds, int actions,
    const unsigned char *allowed, double uniform, long *memory)
{{
    long lowest = 0, fallback = -1, action = -1, next_memory = -1;
    double total = 0.0, remaining;
    {p}_choice only = {{0, 1.0}};
    const {p}_choice *first = choices + bounds[0], *end = choices + bounds[1];
    while (allowed && lowest < actions && !allowed[lowest]) lowest++;
    if (lowest == actions) allowed = 0; /* a mask that allows nothing is no mask */
    for (const {p}_choice *choice = first; choice < end; choice++) {{
        if (allowed && !allowed[choice->value]) continue;
        if (fallback < 0) fallback = choice->value;
        total += choice->chance;
    }}
    if (total <= 0.0) {{
        only.value = fallback < 0 ? lowest : fallback;
        first = &only;
        end = first + 1;
        total = 1.0;
    }}
    remaining = uniform * total;
    for (const {p}_choice *choice = first; choice < end; choice++) {{
        if (allowed && !allowed[choice->value]) continue;
        for (long next = bounds[1]; next < bounds[2]; next++) {{
            double weight = choice->chance * choices[next].chance;
            if (weight <= 0.0 || (action >= 0 && remaining < 0.0)) continue;
            action = choice->value;
            next_memory = choices[next].value;
            remaining -= weight;
        }}
    }}
    if (next_memory >= 0) *memory = next_memory;
    return action;
}}
"""

_TREE = """
static inline const char *{a}_action_name(int action)
{{
    return action >= 0 && action < {A}_ACTIONS ? {a}_action_names[action] : "";
}}

static inline long {a}_leaf(const {p}_state *state, int agent, const double *now,
    const double *before)
{{
    (void)state, (void)agent, (void)now, (void)before;
{tests}
}}

static inline int {a}_decide({p}_state *state, int agent, const double *entries,
    const unsigned char *allowed, double uniform)
{{
    long leaf;
    for (int entry = 0; entry < {A}_ENTRIES; entry++) {{
        int is_finite = {p}_abs(entries[entry]) <= 1.7976931348623157e308;
        if (!is_finite && {a}_entry_names[entry][0]) return -1;
    }}
    leaf = {a}_leaf(state, agent, entries, state->last_action < 0 ? entries : state->previous);
    state->last_action = {p}_draw({a}_choices, {a}_bounds + 2 * leaf,
        {A}_ACTIONS, allowed, uniform, &state->memory);
    for (int entry = 0; entry < {A}_ENTRIES; entry++) state->previous[entry] = entries[entry];
    state->stage += 1;
    return (int)state->last_action;
}}
"""

_STEP = """
static inline int {p}_agent{agent}_step({p}_state *state, const double *entries,
    const unsigned char *allowed, double uniform)
{{
    return {p}_agent{owner}_decide(state, {agent}, entries, allowed, uniform);
}}
"""

_FORMULAS = {
    FeatureKind.VALUE: "{0}",
    FeatureKind.DIFFERENCE: "{0} - {1}",
    FeatureKind.SUM: "{0} + {1}",
    FeatureKind.LENGTH: "{p}_abs({0}) + {p}_abs({1})",
    FeatureKind.DISTANCE: "{p}_abs({0} - {2}) + {p}_abs({1} - {3})",
}


def opening(trees: Sequence[TreeRules], prefix: str) -> str:
    """The instructions, and what all agents use."""
    return _OPENING.format(
        p=prefix,
        P=prefix.upper(),
        version=VERSION,
        agents=len(trees),
        deterministic=int(all(tree.deterministic for tree in trees)),
        entries=max(len(tree.entries) for tree in trees),
    )


def agents_code(trees: Sequence[TreeRules], agents: Sequence[str], prefix: str) -> Iterator[str]:
    """Each distinct tree, and the step functions of the agents that follow it."""
    for tree, (owner, *others) in sharers(trees):
        yield _TreeCode(tree, agents, prefix).definitions(owner)
        yield _STEP.format(p=prefix, agent=owner, owner=owner)
        for agent in others:
            yield f"\n/* Agent {agent} shares the tree of agent {owner}. */\n\n"
            sizes = ("ACTIONS", "ENTRIES", "MEMORY")
            names = ("action_names", "entry_names", "action_name")
            yield c_text.aliases(prefix, agent, owner, sizes, names)
            yield _STEP.format(p=prefix, agent=agent, owner=owner)


class _TreeCode:
    """Writes one tree. Its tests become statements that return a leaf's number."""

    def __init__(self, tree: TreeRules, agents: Sequence[str], prefix: str) -> None:
        self._tree = tree
        self._prefix = prefix
        self._wording = TreeWording(tree, agents)
        self._leaves: list[Leaf] = []

    def definitions(self, agent: int) -> str:
        tree = self._tree
        name = f"{self._prefix}_agent{agent}"
        tests = "\n".join(self._statements(tree.root, "    "))
        choices: list[str] = []
        bounds = [0]
        for leaf in self._leaves:
            for pairs in (leaf.actions, leaf.memories):
                for value, probability in pairs:
                    choices.append(f"{{{-1 if value is None else value},{probability!r}}}")
                bounds.append(len(choices))
        sizes = {"ACTIONS": len(tree.actions), "ENTRIES": len(tree.entries), "MEMORY": tree.memory}
        parts = [
            f"\n/* Agent {agent} */\n\n",
            *(f"#define {name.upper()}_{what} {size}\n" for what, size in sizes.items()),
            c_text.strings(f"{name}_action_names", tree.actions),
            c_text.strings(f"{name}_entry_names", [entry or "" for entry in tree.entries]),
            c_text.array(f"{self._prefix}_choice", f"{name}_choices", choices),
            c_text.array("long", f"{name}_bounds", map(str, bounds)),
            _TREE.format(p=self._prefix, a=name, A=name.upper(), tests=tests),
        ]
        return "".join(parts)

    def _statements(self, node: Branch | Leaf, indent: str) -> Iterator[str]:
        while isinstance(node, Branch):
            question = self._wording.question(node)
            condition = self._condition(node, question.yes_is_low)
            yield f"{indent}if ({condition}) {{ {c_text.comment(question.text)}"
            yield from self._statements(question.yes, indent + "    ")
            yield f"{indent}}}"
            node = question.no
        yield f"{indent}return {len(self._leaves)}; {c_text.comment(self._wording.leaf(node))}"
        self._leaves.append(node)

    def _condition(self, branch: Branch, is_low: bool) -> str:
        feature = branch.feature
        terms = list(map(self._input, feature.places))
        if feature.kind == FeatureKind.EQUALS:
            return f"{terms[0]} {'!=' if is_low else '=='} {feature.b}.0"
        formula = _FORMULAS[feature.kind].format(*terms, p=self._prefix)
        condition = f"{formula} <= {branch.threshold!r}"
        # Changes that overflow can combine to NaN, for which `>` is not the opposite of `<=`.
        return condition if is_low else f"!({condition})"

    def _input(self, place: int) -> str:
        inputs = self._tree.inputs
        if place in inputs.words:
            field = inputs.words[place].replace(" ", "_")
            return "(double)agent" if place == inputs.agent else f"(double)state->{field}"
        is_change, entry = divmod(place, inputs.entries)
        return f"(now[{entry}] - before[{entry}])" if is_change else f"now[{entry}]"
