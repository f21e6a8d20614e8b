"""`expectation`: right gradients for a payoff in plain `jax.numpy`.

The payoff's jaxpr is turned into a `graph` by `reading`. In it `events` decides which comparisons
can make the payoff jump, `measuring` finds those jumps, and `derivative` adds them to the gradient.
"""
