"""Measuring jumps with no window, by moving each path onto a boundary. It needs the noise's law.

Write a path's normal noise as z⊥ + t·u, for a unit vector u. The *line* of the path is all values
of t, which is standard normal and independent of z⊥. If a site's trigger X rises through 0 at the
*root* t, its part of the gradient is the mean over paths of

    φ(t) × the jump at t × (∂X/∂θ) / (∂X/∂t),

with everything taken on the moved path. There are six steps, each in the file of its name: aim,
draw, forecast, choose, correct and weigh.
"""
