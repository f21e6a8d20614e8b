"""Rewriting the graph of a payoff for the line. Nothing here sees any numbers."""
