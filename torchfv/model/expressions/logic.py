"""Finds the `and` and the `or` of plain numbers in a tree.

As in Python, `a and b` is the operand that settles it, so the parser makes it a `where`. In a condition only
its truth matters, and there it can be a gate like any other.
"""

from torchfv.model.expressions import expression as ex
from torchfv.model.expressions.expression import ZERO, Expression
from torchfv.model.expressions.trees import fold


def with_gates(expression: Expression) -> Expression:
    """An expression with the same values, whose conditions use `and` and `or` nodes wherever they can."""
    gates: dict[Expression, Expression] = {}

    def truth(node: Expression) -> Expression:
        return gates.get(node) or ex.truth(node)

    def step(node: Expression, args: list[Expression]) -> Expression:
        if node.op == "within" and node.value == (0, 0) and (args[0] in gates or args[0].boolean):
            return ex.negation(truth(args[0]))
        node = ex.rebuild(node, args)
        if node.op == "where":
            test, then, otherwise = node.args
            if otherwise is ZERO:
                gates[node] = ex.all_of([test, truth(then)])
            elif truth(then) is test:
                gates[node] = ex.any_of([test, truth(otherwise)])
        return node

    return fold([expression], step)[0]
