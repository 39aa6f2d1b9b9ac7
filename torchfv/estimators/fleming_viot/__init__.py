"""The parts of the published Fleming-Viot estimator."""
