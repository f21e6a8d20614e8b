"""Rewriting the loops of a jaxpr as plain scans, before any method reads it.

A gradient holds several copies of its payoff, so a Python loop over many dates would take long to
compile. A loop that fills an array row by row would take a time that grows with the square of its
length. The mean itself is still computed by the user's own code.
"""
