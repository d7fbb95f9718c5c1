"""What a budget of evaluations buys, over many problems and seeds."""
