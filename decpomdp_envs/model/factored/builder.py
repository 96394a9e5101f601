"""Declaring a factored model by names."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, checked_discount, listed, suggestion, whole_number
from decpomdp_envs.model.factored.declarations import (
    Domain,
    Link,
    constant,
    domain_of,
    link_of,
    parents_of,
)
from decpomdp_envs.model.factored.endings import require_terminal_rules
from decpomdp_envs.model.factored.model import FactoredDecPOMDP
from decpomdp_envs.model.factored.network import (
    ENDING,
    NO_TABLE,
    PRIME,
    Network,
    Node,
    require_structure,
    validated,
)
from decpomdp_envs.model.factored.sums import Sum, sum_nodes
from decpomdp_envs.model.factored.tabulation import Values, tabulated
from decpomdp_envs.model.masks import mask_from_rule
from decpomdp_envs.model.names import CountOrNames, Names, start_name
from decpomdp_envs.model.tabular.metrics import checked_name

_START = object()  # the first observation of an agent that is given none


class FactoredBuilder:
    """Declares a `FactoredDecPOMDP`: its state variables, its agents, and a rule for each.

    A rule's parents are given by name. An agent's name means its action, and `x'` the value of
    the state variable `x` after the step. The rule is called with the parents' values in that
    order, and returns a dict from values to probabilities, or one sure value. Declarations may
    come in any order. `build` calls each rule for every combination of its parents' values, so
    the model holds none of your code.

    Args:
        discount: From 0 to 1.
    """

    def __init__(self, discount: float = 1.0) -> None:
        self._discount = checked_discount(discount)
        self._states: dict[str, tuple[Domain, Any]] = {}
        self._agents: dict[str, tuple[Domain, Domain]] = {}
        self._helpers: dict[str, tuple[Domain, Link]] = {}
        self._sums: dict[str, Sum] = {}
        self._terms: list[Link] = []
        self._named_terms: list[tuple[str, Link]] = []
        self._rules: dict[str, dict[str, Link]] = {
            kind: {} for kind in ("transition", "observation", "first_observation", "mask")
        }

    def state(self, name: str, values: CountOrNames, start: Any) -> None:
        """Declare a state variable. It needs a `transition`.

        Args:
            name: Its name, which may not end in a prime.
            values: A list of hashable values, or a count, which stands for 0, 1 and so on.
            start: A dict from first values to probabilities, or one sure value. The variables
                start independently of each other.
        """
        first = dict(start) if isinstance(start, Mapping) else start
        self._states[self._new(name)] = (domain_of(values, f"values of {name!r}"), first)

    def agent(self, name: str, actions: CountOrNames, observations: CountOrNames) -> None:
        """Declare an agent, which needs an `observation`. Agents are numbered as declared."""
        limits.require_factored_agents(len(self._agents) + 1)
        self._agents[self._new(name)] = (
            domain_of(actions, f"actions of {name!r}"),
            domain_of(observations, f"observations of {name!r}"),
        )

    def transition(self, name: str, parents: Sequence[str], rule: Callable[..., Any]) -> None:
        """Give the next value of a state variable. Parents may have primes, if no cycle results."""
        self._add_rule("transition", name, parents, rule)

    def observation(self, agent: str, parents: Sequence[str], rule: Callable[..., Any]) -> None:
        """Give what an agent observes after each step."""
        self._add_rule("observation", agent, parents, rule)

    def first_observation(
        self, agent: str, parents: Sequence[str], rule: Callable[..., Any]
    ) -> None:
        """Give what an agent observes of the first state. Without this it observes `start`."""
        self._add_rule("first_observation", agent, parents, rule)

    def reward(self, parents: Sequence[str], rule: Callable[..., float]) -> None:
        """Add a term to the reward. Its rule returns a number, and the team earns the sum."""
        self._terms.append(link_of(parents, rule, f"reward term {len(self._terms)}"))

    def metric(self, name: str, parents: Sequence[str], rule: Callable[..., float]) -> None:
        """Add a term to a metric, as `reward` does to the reward. Terms of one name add up."""
        link = link_of(parents, rule, f"the metric {checked_name(name)!r}")
        self._named_terms.append((name, link))

    def terminal(self, parents: Sequence[str], rule: Callable[..., bool]) -> None:
        """End the episode on arriving in a state for which `rule` is true.

        The parents are state variables, with or without a prime, or counts, totals and sure helpers
        of primed ones. If there are several such rules, any of them ends the episode.
        """
        self._named_terms.append((ENDING, link_of(parents, rule, "the terminal rule")))

    def allowed(self, agent: str, rule: Callable[[Any], Any]) -> None:
        """Give the list of actions that an agent may take, as a function of its observation.

        Without a `first_observation`, the rule is also called with `"start"`.
        """
        self._add_rule("mask", agent, [], rule)

    def helper(
        self, name: str, values: CountOrNames, parents: Sequence[str], rule: Callable[..., Any]
    ) -> None:
        """Declare a variable that lives for one step, such as an event that two rules both read."""
        link = link_of(parents, rule, f"the helper {name!r}")
        self._helpers[self._new(name)] = (domain_of(values, f"values of {name!r}"), link)

    def count(
        self, name: str, parents: Sequence[str], value: Hashable, *, at_most: int | None = None
    ) -> None:
        """Declare a helper that says how many of `parents` have `value`, however many they are.

        A count above `at_most` reads as `at_most`, which keeps the tables that read it small.
        """
        self._add_sum(name, parents, (value,), at_most)

    def total(self, name: str, parents: Sequence[str], *, at_most: int | None = None) -> None:
        """Like `count`, but the helper is the sum of the parents, whose values are 0 or more."""
        self._add_sum(name, parents, (), at_most)

    def build(self) -> FactoredDecPOMDP:
        """Check the declarations, tabulate the rules, and return the model."""
        self._require_rules()
        declared = list(self._nodes())
        states = len(self._states)
        agents = len(self._agents)
        terms = len(self._terms) + len(self._named_terms)
        bare = tuple(Node(name, domain.names, (), NO_TABLE) for name, domain, _ in declared)
        readable = Network(bare, states, agents, terms).readable
        numbers = {bare[v].name: v for v in readable}
        nodes = []
        for node, (_, _, link) in zip(bare, declared, strict=True):
            parents = tuple(numbers[parent] for parent in link.parents)
            nodes.append(node._replace(parents=parents, summed=link.summed))
        network = Network(tuple(nodes), states, agents, terms)
        require_structure(network)
        rules = {v: link.rule for v, (_, _, link) in enumerate(declared) if link.rule is not None}
        network = tabulated(network, [domain.values for _, domain, _ in declared], rules)
        network = validated(self._with_masks(network))
        require_terminal_rules(network)
        return FactoredDecPOMDP(network, self._discount)

    def _with_masks(self, network: Network) -> Network:
        tables = [node.table for node in network.nodes]
        for v, (name, domains) in zip(network.actions, self._agents.items(), strict=True):
            link = self._rules["mask"].get(name)
            if link and link.rule:
                actions, observations = domains
                sees_start = name not in self._rules["first_observation"]
                mask = mask_from_rule(
                    link.rule.as_declared(),
                    f"the mask of {name!r}",
                    actions.values,
                    observations.values,
                    sees_start,
                )
                tables[v] = mask.astype(float)
        return network.with_tables(tables)

    def _new(self, name: str) -> str:
        if not isinstance(name, str) or not name or name.endswith(PRIME):
            raise ModelError(f"a name must be text that does not end in a prime; got {name!r}")
        declared: Sequence[Mapping[str, Any]] = (
            self._states,
            self._agents,
            self._helpers,
            self._sums,
        )
        limits.require_at_most(sum(map(len, declared)), limits.MAX_NODES, "or more rules")
        if any(name in names for names in declared):
            raise ModelError(
                f"{name!r} is declared twice; give each variable and agent its own name"
            )
        return name

    def _add_rule(self, kind: str, name: str, parents: Sequence[str], rule: Any) -> None:
        if not isinstance(name, str):
            raise ModelError(f"{kind} takes a name first; got {name!r:.80}")
        if name in self._rules[kind]:
            raise ModelError(f"the {kind} of {name!r} is given twice; keep one")
        self._rules[kind][name] = link_of(parents, rule, f"the {kind} of {name!r}")

    def _add_sum(self, name: str, parents: Any, counted: Values, at_most: int | None) -> None:
        most = None if at_most is None else whole_number(at_most, f"at_most of {name!r}")
        self._sums[self._new(name)] = Sum(parents_of(parents, f"the sum {name!r}"), counted, most)

    def _require_rules(self) -> None:
        """Refuse a rule for nothing, a missing rule, and an unknown parent."""
        for kind, rules in self._rules.items():
            owners = self._states if kind == "transition" else self._agents
            method = "state" if kind == "transition" else "agent"
            for name in rules:
                if name not in owners:
                    hint = suggestion(name, owners) or f"; declare it with builder.{method}(...)"
                    raise ModelError(f"the {kind} of {name!r} names no declared {method}{hint}")
            missing = [name for name in owners if name not in rules]
            if missing and kind in ("transition", "observation"):
                raise ModelError(
                    f"the {kind} rule of {listed(list(map(repr, missing)))} is missing; add "
                    f"builder.{kind}({missing[0]!r}, parents, rule)"
                )
        known = {*self._domains(), *self._sums}
        for title, parents in self._readers():
            for parent in parents:
                if parent in known:
                    continue
                hint = suggestion(parent, known) or "; declare it, or check the spelling"
                if parent.removesuffix(PRIME) in known:
                    hint = "; only a state variable takes a prime"
                raise ModelError(f"{title} has the unknown parent {parent!r}{hint}")

    def _readers(self) -> Iterator[tuple[str, Names]]:
        """Yield what messages call each rule, with the names of its parents."""
        for kind, rules in self._rules.items():
            for name, link in rules.items():
                yield f"the {kind} of {name!r}", link.parents
        for name, (_, link) in self._helpers.items():
            yield f"the helper {name!r}", link.parents
        for name, declared_sum in self._sums.items():
            yield f"the sum {name!r}", declared_sum.parents
        for number, link in enumerate(self._terms):
            yield f"reward term {number}", link.parents
        for name, link in self._named_terms:
            yield "the terminal rule" if name == ENDING else f"the metric {name!r}", link.parents

    def _domains(self) -> dict[str, Domain]:
        """The values of everything that a rule may read, other than the sums."""
        domains = {name + PRIME: domain for name, (domain, _) in self._states.items()}
        for declared in (self._states, self._agents, self._helpers):
            domains |= {name: domain for name, (domain, _) in declared.items()}
        return domains

    def _nodes(self) -> Iterator[tuple[str, Domain, Link]]:
        """Every node, in the order of a `Network`."""
        for name, (domain, start) in self._states.items():
            yield name, domain, Link((), constant(start))
        for name, (actions, _) in self._agents.items():
            yield name, actions, Link((), None)
        for name, (_, observations) in self._agents.items():
            names = (*observations.names, start_name(observations.names))
            if link := self._rules["first_observation"].get(name):
                yield name, Domain(observations.values, names), link
            else:
                yield (
                    name,
                    Domain((*observations.values, _START), names),
                    Link((), constant(_START)),
                )
        for name, (domain, _) in self._states.items():
            yield name + PRIME, domain, self._rules["transition"][name]
        for name, (_, observations) in self._agents.items():
            yield name, observations, self._rules["observation"][name]
        for name, (domain, link) in self._helpers.items():
            yield name, domain, link
        yield from sum_nodes(self._sums, self._domains())
        yield from (("", Domain((), ()), link) for link in self._terms)
        for name, link in self._named_terms:
            if name == ENDING:
                primed = (
                    parent + PRIME if parent in self._states else parent for parent in link.parents
                )
                link = link._replace(parents=tuple(primed))
            yield name, Domain((), ()), link
