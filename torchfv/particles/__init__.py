"""What all particle methods are made of.

A `Population` is weighted states, which a method splits and thins by the cells of a `Partition`. Where it has
been is added up in a `Sample`, and handed on as a `ParticleBuffer`.
"""
