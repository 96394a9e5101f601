"""A controller as one C header with no dependencies: constants and step functions."""

import re

import numpy as np

from decpomdp_envs.controllers import c_text, c_trees
from decpomdp_envs.controllers.agent_rules import AgentRules
from decpomdp_envs.controllers.controller import Controller
from decpomdp_envs.errors import InputError
from decpomdp_envs.model.names import start_name

VERSION = 1

_OPENING = """\
/* A Dec-POMDP controller, written by `decpomdp export`. It is C99 and C++, and needs no library.
 *
 * Each agent keeps a {p}_state of its own. Call {p}_reset before an episode, and then
 * the agent's step function once for each decision:
 *
 *     int action = {p}_agent0_step(&state, observation, uniform);
 *
 * observation  An index into {p}_agent0_observation_names. Before the agent has observed
 *              anything, pass {P}_AGENT0_START.
 * uniform      A fresh random number from 0 up to 1, drawn apart from the other agents' numbers.
 *              It is ignored if {P}_DETERMINISTIC is 1.
 * action       An index into {p}_agent0_action_names. It is -1, and the state is unchanged,
 *              if the observation is out of range or the controller has no stage left.
 */
#ifndef {P}_H_INCLUDED
#define {P}_H_INCLUDED

#define {P}_FORMAT_VERSION {version}
#define {P}_AGENTS {agents}
#define {P}_STAGES {stages}
#define {P}_LOOP_TO {loop_to} /* the stage after the last, or -1 if there is none */
#define {P}_DETERMINISTIC {deterministic}

typedef struct {{
    long stage;
    long memory;
}} {p}_state;

static inline void {p}_reset({p}_state *state)
{{
    state->stage = 0;
    state->memory = 0;
}}
"""

_NAMING = """
static inline const char *{p}_agent_name(int agent)
{{
    return agent >= 0 && agent < {P}_AGENTS ? {p}_agent_names[agent] : "";
}}
"""

_STEP = """
static inline const char *{a}_action_name(int action)
{{
    return action >= 0 && action < {A}_ACTIONS ? {a}_action_names[action] : "";
}}

static inline const char *{a}_observation_name(int observation)
{{
    return observation >= 0 && observation <= {A}_START
        ? {a}_observation_names[observation] : "";
}}

static inline int {a}_step({p}_state *state, int observation, double uniform)
{{
    long row, entry;
    if (observation < 0 || observation > {A}_START) return -1;
    if (state->stage < 0 || state->stage >= {P}_STAGES) return -1;
    if (state->memory < 0 || state->memory >= {A}_MEMORY) return -1;
    row = (state->stage * ({A}_START + 1L) + observation) * {A}_MEMORY
        + state->memory;
{choice}
    state->memory = (long){a}_next_memory[entry];
    state->stage += 1;
{loop}    return (int){a}_action[entry];
}}
"""
_ONLY_ENTRY = "    (void)uniform;\n    entry = row;"
_DRAWN_ENTRY = """\
    entry = (long){a}_row_start[row];
    while (entry + 1 < (long){a}_row_start[row + 1]
           && uniform >= {a}_cumulative[entry]) entry += 1;"""
_LOOP = "    if (state->stage == {P}_STAGES) state->stage = {P}_LOOP_TO;\n"


def to_c_header(controller: Controller, prefix: str = "decpomdp") -> str:
    """The text of the header. Every name that it defines begins with `prefix`."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(
            f"the prefix {prefix!r} cannot begin a C name; use a letter, then letters, digits or _"
        )
    if controller.trees is None:
        opening = _opening(controller, prefix)
        agents = "".join(
            _agent(controller, agent, prefix) if owner == agent else _alias(agent, owner, prefix)
            for agent, owner in enumerate(controller._contents().owners())
        )
    else:
        opening = c_trees.opening(controller.trees, prefix)
        agents = "".join(c_trees.agents_code(controller.trees, controller.agents, prefix))
    names = c_text.strings(f"{prefix}_agent_names", controller.agents)
    naming = _NAMING.format(p=prefix, P=prefix.upper())
    return f"{opening}{names}{naming}{agents}\n#endif\n"


def _opening(controller: Controller, prefix: str) -> str:
    return _OPENING.format(
        p=prefix,
        P=prefix.upper(),
        version=VERSION,
        agents=controller.num_agents,
        stages=controller.stages,
        loop_to="(-1)" if controller.loop_to is None else controller.loop_to,
        deterministic=int(all(rules.deterministic for rules in controller._rules)),
    )


def _agent(controller: Controller, agent: int, prefix: str) -> str:
    rules = controller._rules[agent]
    observations = controller._observations[agent]
    stem = f"{prefix}_agent{agent}"
    names = {"p": prefix, "P": prefix.upper(), "a": stem, "A": stem.upper()}
    sizes = {
        "ACTIONS": rules.actions,
        "OBSERVATIONS": rules.observations,
        "START": rules.observations,
        "MEMORY": rules.memory,
    }
    parts = [
        f"\n/* Agent {agent} */\n\n",
        *(f"#define {stem.upper()}_{what} {size}\n" for what, size in sizes.items()),
        c_text.strings(f"{stem}_action_names", controller._actions[agent]),
        c_text.strings(f"{stem}_observation_names", (*observations, start_name(observations))),
        c_text.integers(f"{stem}_action", rules.action.tolist()),
        c_text.integers(f"{stem}_next_memory", rules.next_memory.tolist()),
    ]
    if not rules.deterministic:
        parts.append(c_text.integers(f"{stem}_row_start", rules.row_start.tolist()))
        parts.append(c_text.array("double", f"{stem}_cumulative", map(repr, _cumulative(rules))))
    choice = (_ONLY_ENTRY if rules.deterministic else _DRAWN_ENTRY).format(**names)
    loop = "" if controller.loop_to is None else _LOOP.format(**names)
    return "".join(parts) + _STEP.format(choice=choice, loop=loop, **names)


def _alias(agent: int, owner: int, prefix: str) -> str:
    """The names of an agent that shares the tables of an earlier one."""
    sizes = ("ACTIONS", "OBSERVATIONS", "START", "MEMORY")
    names = ("action_names", "observation_names", "action_name", "observation_name", "step")
    aliases = c_text.aliases(prefix, agent, owner, sizes, names)
    return f"\n/* Agent {agent} shares the tables of agent {owner}. */\n\n{aliases}"


def _cumulative(rules: AgentRules) -> list[float]:
    rows = np.split(rules.probability, rules.row_start[1:-1])
    return [total for row in rows for total in row.cumsum().tolist()]
