"""The thresholds in a network's expressions that lie outside a box of states."""

from collections.abc import Iterable

from torchfv.model.expressions.expression import Expression
from torchfv.model.expressions.spans import Box
from torchfv.model.expressions.trees import nodes
from torchfv.model.model import Model


def beyond(model: Model, expressions: Iterable[Expression], box: Box) -> int:
    """The bit mask of the counters in those comparisons, minima and maxima that turn only outside `box`."""
    mask = 0
    for node in nodes(expressions):
        if node.op in ("within", "min", "max") and not _turns(node, box) and _turns(node, model.box):
            mask |= node.counters
    return mask


def _turns(node: Expression, box: Box) -> bool:
    low, high = box.span(node if node.op == "within" else node.args[0] - node.args[1])
    return low < high if node.op == "within" else low < 0 < high
