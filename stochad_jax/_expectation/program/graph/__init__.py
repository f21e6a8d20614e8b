"""One path of a payoff, as a graph that can report its triggers or replay a flip."""
