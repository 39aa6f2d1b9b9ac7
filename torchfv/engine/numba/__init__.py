"""The compiled backend. Importing any of its modules imports Numba."""
