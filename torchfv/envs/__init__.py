"""Systems to estimate and control."""
