"""Reads descriptions and files, and lowers them to a `Model`."""
