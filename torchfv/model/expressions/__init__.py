"""Expression trees: building, reading, printing, differentiating and bounding them."""
