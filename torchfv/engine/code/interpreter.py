"""Runs the instructions of `torchfv.engine.code.program` on tensors, in place."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfv.engine.code import program as pg

_UNARY: dict[int, Callable[..., Any]] = {
    pg.LOGISTIC: torch.sigmoid,
    **{op: getattr(torch, name) for name, op in pg.UNARY._asdict().items()},
    pg.SINGLE: lambda a, out: out.copy_(a.float()),
}
_BINARY: dict[int, Callable[..., Any]] = {
    pg.DIVIDE: torch.div,
    pg.POWER: torch.pow,
    pg.MIN: torch.minimum,
    pg.MAX: torch.maximum,
}


class Interpreter:
    """One piece of code, ready to run on the rows of a work matrix."""

    def __init__(self, code: pg.Code, device: torch.device) -> None:
        self._lines = [
            (*op, *pqr) for op, pqr in zip(code.ops.tolist(), code.constants.tolist(), strict=True)
        ]
        self._lookup = torch.from_numpy(code.lookup).to(device)

    def __call__(self, rows: Sequence[Tensor]) -> None:
        spare = rows[pg.PICK]  # drawn only after the code has run
        for op, target, first, second, p, q, r in self._lines:
            d, a, b = rows[target], rows[first], rows[second]
            if op in (pg.SET, pg.ADD):
                if op == pg.ADD:
                    d.add_(a, alpha=p)
                elif p == 1 and q:
                    torch.add(a, b, alpha=q, out=d)
                    continue
                else:
                    torch.mul(a, p, out=d)
                if q:
                    d.add_(b, alpha=q)
            elif op == pg.GATE:
                _gate(d, a, p, q, spare)
                if second != pg.ONE:
                    d.mul_(b)
                if r != 1:
                    d.mul_(r)
            elif op == pg.SERVE:
                torch.clamp(a, max=q, out=d).mul_(p)
            elif op == pg.MULTIPLY:
                torch.mul(a, b, out=d).mul_(p)
            elif op == pg.FILL:
                d.fill_(p)
            elif op == pg.CHOOSE:
                torch.where(a != 0, b, d, out=d)
            elif op == pg.RAMP:
                torch.mul(a, p, out=d).add_(q).clamp_(0, 1)
            elif op == pg.LOOK_UP:
                torch.index_select(self._lookup, 0, (a + p).long(), out=d)
            elif op == pg.CELL:
                torch.floor(a, out=d).sub_(q).clamp_(0, p - 1).add_(b, alpha=p)
            elif op == pg.GROW:
                torch.mul(a, p, out=d).add_(q).clamp_(max=min(r, pg.MAX_EXPONENT)).exp_().mul_(b)
            elif op in _UNARY:
                _UNARY[op](a, out=d)
            else:
                _BINARY[op](a, b, out=d)


def _gate(d: Tensor, a: Tensor, low: float, high: float, spare: Tensor) -> None:
    if low == high:
        torch.eq(a, low, out=d)
    elif low == -math.inf:
        torch.le(a, high, out=d)
    else:
        torch.ge(a, low, out=d)
        if high < math.inf:
            d.mul_(torch.le(a, high, out=spare))
