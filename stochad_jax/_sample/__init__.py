"""The lowest layer: which axis holds the paths, sums over them, and their histogram."""
