"""Deciding which comparisons can make the payoff jump, and which jumps cannot be measured."""
