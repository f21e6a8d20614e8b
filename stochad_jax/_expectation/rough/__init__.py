"""Derivatives of a square-root process that reaches 0, which are taken from bumps.

The slope of a root has no bound near 0, and a loop multiplies those slopes from date to date. Once
many paths come near 0, the process is *rough*: its pathwise derivative has next to no finite
variance, and its boundaries are too ragged for the line and the turn. A bump has no such trouble.
So bumps also stand in wherever the turn finds a boundary too ragged to follow.
"""
