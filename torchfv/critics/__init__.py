"""Values and their differences."""
