"""The search of "auto" on a model with independent parts: responses to the rest of the team.

With the other parts fixed, their whole effect on one part is a reward that depends on the stage. So
each agent faces a small POMDP, however large the team is. `docs/parts.md` describes the method.
Read the modules in this order:

- `problem` holds what all jobs share, and defines the terms.
- `team` keeps a team's totals up to date while its rules change, and gives their slopes.
- `pricing` weighs the criteria against each other.
- `responding` turns the priced slopes into one agent's POMDP, and solves it.
- `ascent` is the main job, in which the agents respond in turn after one of the `disturbances`.
  The other jobs are `whole_parts` and `combining`.
- `archive` keeps the plans and sets the prices, `moves` chooses the jobs, and `planner` runs them.

`feedback` lets the same search propose plans where a shared count links the parts. `bound` is
separate from the search, and gives an upper bound as a sum over the parts.
"""
