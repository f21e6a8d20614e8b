"""Measuring the jump of each comparison on a sample of paths."""
