"""The random search for the steps of a function of one number."""
