"""Turning a jaxpr into a graph, and judging whether each operation in it can jump."""
