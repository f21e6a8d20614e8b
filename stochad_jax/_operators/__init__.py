"""The differentiable operators, and the options that steer them."""
