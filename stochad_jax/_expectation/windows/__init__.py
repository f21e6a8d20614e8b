"""Measuring jumps from the paths that happen to lie near a boundary, whatever the noise's law."""
