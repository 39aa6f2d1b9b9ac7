"""Ground truth for small systems."""
