"""The search of "auto" for objectives other than one discounted return.

It runs the ordinary searches on weighted sums of the criteria, and then combines what they find.
"Other objectives" in `docs/algorithm.md` describes the method. Read the modules in this order:

- `rounds` is the outer loop, of column generation. `prices` has its linear program,
  `priced_searches` makes new controllers, and the `pool` keeps them.
- `combining` makes one controller of several, by the ways of `mixing`, and improves it by
  `refinement` along its `gradients` or `entropic_gradients`.
- `undiscounted` serves a goal or the average reward. It solves the underlying MDP by
  `policy_iteration`, and gives the searches the discounted models of `shaping`.
- `proof` looks for a controller that provably keeps a limit on a rare event.
"""
