"""Noise with a law: its normals, the sites that it moves, and the test of that law."""
