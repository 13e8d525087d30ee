"""Real recordings as scenes without a truth: put on one clock, and sent through the network."""
