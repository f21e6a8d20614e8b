"""`expectation`: right derivatives for a payoff in plain `jax.numpy`.

`pricers` takes a whole pricer apart into payoffs of one path, and `draws` reads the law of their
noise. `program` finds the comparisons that can make a payoff jump. `line`, `turn`, `windows` and
`rough` are the methods that measure those jumps. `derivatives` gives each comparison a method, and
makes first and second derivatives of the result.
"""
