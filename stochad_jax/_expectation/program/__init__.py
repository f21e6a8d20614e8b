"""One path of a payoff as a graph, and the sites at which it can jump. It knows of no method."""
