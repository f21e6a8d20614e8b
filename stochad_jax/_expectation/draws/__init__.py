"""Reading the law of the numbers that a program draws from its keys.

A *draw* is a call of one of JAX's samplers. The draws are moved out of all calls and loops, and
their keys are compared. Those that are sure to be independent then become noise with a law.
"""
