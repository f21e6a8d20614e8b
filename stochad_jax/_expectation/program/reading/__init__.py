"""Turning a jaxpr into a graph, with a verdict on every operation in it."""
