"""The inner loops of the compiled backend."""
