"""Estimate and control rare, costly events in stochastic systems."""
