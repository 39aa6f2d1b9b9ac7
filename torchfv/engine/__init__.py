"""Moves batches of particles, on torch or in compiled loops."""
