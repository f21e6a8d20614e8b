"""Measuring any jump on real paths, by turning the noise. It needs the noise's law.

Let z be a path's normal noise, and w a second draw of it. Then z·cos a + w·sin a is standard normal
at every angle a. As that angle grows, the path crosses boundaries. By Rice's formula for the
crossings of a level, the jumps' part of the gradient is

    √(π/2) × the mean, for each unit of angle, of Σ jump × (∂X/∂θ) / |∂X/∂z|,

where X is the trigger that changes its sign. Nothing need be known of the boundaries' shapes.
"""
