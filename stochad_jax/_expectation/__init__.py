"""`expectation`: right derivatives for a payoff in plain `jax.numpy`.

The payoff's jaxpr is turned into a `graph` by `reading`. In it `merging` gives each barrier one
comparison, and `events` decides which comparisons can make the payoff jump. `measuring` finds those
jumps, and `differentiating` makes first and second derivatives of them.
"""
