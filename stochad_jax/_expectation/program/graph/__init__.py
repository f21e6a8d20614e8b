"""One path of a payoff, as a graph that can record its triggers or replay a flip."""
