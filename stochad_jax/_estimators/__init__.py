"""Estimators of δ(X) from a sample of the trigger X, and the parts they are built from."""
