"""Random small models that fall into independent parts, with every kind of term between them."""

import itertools

import numpy as np

import decpomdp_envs as dp


class Declarer:
    """A builder whose rules are random tables."""

    def __init__(self, seed, discount):
        self.rng, self.builder = np.random.default_rng(seed), dp.FactoredBuilder(discount)
        self.sizes = {}

    def table(self, parents, draw):
        rows = itertools.product(*(range(self.sizes[parent.rstrip("'")]) for parent in parents))
        answers = {row: draw() for row in rows}
        return parents, lambda *values: answers[values]

    def chances(self, size, sure=False):
        if sure or self.rng.random() < 0.3:
            return int(self.rng.integers(size))
        return dict(enumerate(self.rng.dirichlet(np.ones(size)).tolist()))

    def rule(self, parents, size, sure=False):
        return self.table(parents, lambda: self.chances(size, sure))

    def helper(self, name, parents, size=2):
        self.sizes[name] = size
        self.builder.helper(name, size, *self.rule(parents, size, self.rng.random() < 0.5))
        return name

    def sum(self, name, parents):
        most = self.rng.choice([None, 1, 2])
        if self.rng.random() < 0.5:
            self.builder.count(name, parents, int(self.rng.integers(2)), at_most=most)
            self.sizes[name] = 1 + (most or len(parents))
        else:
            self.builder.total(name, parents, at_most=most)
            self.sizes[name] = 1 + (most or sum(self.sizes[p.rstrip("'")] - 1 for p in parents))
        return name

    def term(self, parents, name=None):
        rule = self.table(parents, lambda: float(self.rng.normal()))
        self.builder.metric(name, *rule) if name else self.builder.reward(*rule)

    def part(self, index, agents, masks):
        """Returns the names that a term may read of it."""
        state, team = f"x{index}", [f"a{index}{k}" for k in range(agents)]
        self.sizes |= dict.fromkeys([state, *team], 2)
        self.builder.state(state, 2, self.chances(2))
        causes = [self.helper(f"h{index}", [state, *team])] if self.rng.random() < 0.4 else team
        self.builder.transition(state, *self.rule([state, *causes], 2))
        for agent in team:
            self.builder.agent(agent, 2, 2)
            self.builder.observation(agent, *self.rule([f"{state}'", agent], 2))
            if self.rng.random() < 0.4:
                self.builder.first_observation(agent, *self.rule([state], 2))
            if masks and self.rng.random() < 0.5:
                self.builder.allowed(agent, lambda seen: [1] if seen == 0 else [0, 1])
        self.term([state, *team])
        self.term([f"{state}'", *team[:1]], "use")
        return [state, f"{state}'", *dict.fromkeys([*team, *causes])]


def random_parts(seed, discount=0.9, teams=None, masks=True, coupled=True):
    """`teams` has the number of agents of each part."""
    declarer = Declarer(seed, discount)
    rng = declarer.rng
    teams = teams or [(1, 1, 1), (2, 1), (1, 0, 1), (1, 1), (1, 1, 1, 0)][rng.integers(5)]
    readable = [declarer.part(index, agents, masks) for index, agents in enumerate(teams)]

    def one_of_each():
        return [str(rng.choice(names)) for names in readable]

    for k, form in enumerate(rng.integers(7, size=3 * coupled).tolist()):
        name, first = rng.choice([None, None, "use", "jam"]), declarer.sum(f"s{k}", one_of_each())
        if form == 0:
            declarer.term(one_of_each() + one_of_each()[:1], name)
        elif form == 1:
            declarer.term([first, declarer.sum(f"t{k}", one_of_each())], name)
        elif form == 2:  # a price: each part pays by its own values and the count
            for index, variable in enumerate(one_of_each() + one_of_each()[:1]):
                via = rng.random() < 0.5
                parents = (
                    [declarer.helper(f"p{k}{index}", [variable, first])]
                    if via
                    else [variable, first]
                )
                declarer.term(parents, name)
        elif form == 3:  # a sum of helpers that read two parts each
            pairs = itertools.pairwise(one_of_each())
            links = [declarer.helper(f"l{k}{n}", list(pair)) for n, pair in enumerate(pairs)]
            declarer.term([declarer.sum(f"t{k}", [*links, first])], name)
        elif form == 4:  # one draw that all the counted helpers read
            luck = declarer.helper(f"luck{k}", [])
            inputs = [declarer.helper(f"l{k}{n}", [luck, x]) for n, x in enumerate(one_of_each())]
            declarer.term([declarer.sum(f"t{k}", inputs), luck], name)
            declarer.term([luck], name)
        else:
            declarer.term([declarer.helper(f"g{k}", [first], 3), *one_of_each()[: form - 5]], name)
    return declarer.builder.build()
