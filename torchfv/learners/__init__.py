"""Updates of a policy from a buffer and a critic."""
