"""The parts of the ladder. Plain Monte Carlo is the same machinery without rungs."""
