"""Scrambled Sobol points. Arrays here have the paths last, where the compiler vectorises them."""
