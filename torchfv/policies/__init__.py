"""Policies, as torch modules."""
