"""Reads continuous-time Markov chains in the PRISM language (Kwiatkowska, Norman and Parker, 2011).

`syntax` parses a file, `scope` gives its names and expressions their meaning, and `lowering` composes its
modules into the transitions of a `Model`.
"""

import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from torchfv.model.model import Model
from torchfv.model.readers.parameters import Parameters

SUFFIXES = (".prism", ".sm")


def reader(path: str | os.PathLike[str], targets: Mapping[str, Any]) -> Callable[[Parameters], Model]:
    """Parse a file, and return what builds its model for given values of its constants.

    Args:
        path: the file.
        targets: name -> a condition, as in PRISM or as in a network file. If any, they replace the labels.
    """
    from torchfv.model.readers.prism.lowering import lower  # Late, so that other files do without Lark.
    from torchfv.model.readers.prism.syntax import read_prism

    return partial(lower, read_prism(path), dict(targets))
