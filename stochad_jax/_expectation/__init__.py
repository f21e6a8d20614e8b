"""`expectation`: right derivatives for a payoff in plain `jax.numpy`.

`program` reads the payoff, and finds the comparisons that can make it jump. Two methods measure
those jumps: `windows` from the paths near a boundary, and `line` by moving all paths onto it.
`derivatives` gives each comparison a method, and makes first and second derivatives of the result.
"""
