"""The parts of sequential control variates (Munos 2006)."""
