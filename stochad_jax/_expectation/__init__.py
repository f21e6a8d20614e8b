"""`expectation`: finding the comparisons in a payoff, and measuring their jumps."""
