"""Measuring the jumps: a ruler for each site, the search for steps, and the weights of those."""
