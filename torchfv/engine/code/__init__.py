"""Compiles a network, its policy and its tallies to the straight-line code that both backends run."""
