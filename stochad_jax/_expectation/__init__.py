"""`expectation`: right derivatives for a payoff in plain `jax.numpy`.

A gradient takes four steps. `reading` turns the payoff's jaxpr into a `graph`, in which `events`
chooses the comparisons that can make the payoff jump. `walking` then shifts their levels, searches
each path for the steps of its payoff, and weighs those. `differentiating` makes first and second
derivatives of the result. `barriers` only saves time.
"""
