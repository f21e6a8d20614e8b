"""The derivatives of the mean: the gradient with its jumps, and differences of that gradient."""
