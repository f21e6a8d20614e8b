"""The line for payoffs whose boundaries are flat in the noise, or made of flat pieces.

A *member* is one entry of a comparison, such as one date of a barrier. If it compares something
affine in the noise, or the exponential of that, it has a *straight margin*: an affine function that
is positive where the comparison holds. A payoff is *straight* if each trigger is the least of some
such margins. Then a trigger is positive on one interval of each line, whose ends have a closed
form. No search and no windows are needed, and all lines share one simulation.
"""
