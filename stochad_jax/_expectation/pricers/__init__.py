"""Taking apart a *pricer*, which simulates and averages all its paths, for `expectation`.

From each sum, an axis is followed back through the code to the random numbers. If every operation
on the way treats the entries of that axis one by one, the axis holds the paths. The same code with
that axis shrunk to one entry is then the payoff of one path. Nothing here measures a jump.
"""
