"""Which axis holds the paths, and sums over them."""
