"""The first phase of "auto": a search among the rules that a practitioner would try first.

"Simple rules first" in `docs/planning.md` describes it. Read the modules in this order:

- `routines` is the family of rules, and `likeness` finds the agents that share one.
- `changes` lists the neighbours of a routine, among which `search` climbs.
- `trials` remembers what each routine reached, as the quick `estimators` tell it.
"""
