"""Derivatives of the figures in a network's parameters, by the likelihood-ratio method (Glynn, 1990).

Each particle carries a mark for each parameter: the derivative of the log probability of its recent path.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchfv.arrays import Floats
from torchfv.engine.columns import Columns
from torchfv.engine.interface import Engine
from torchfv.errors import InputError
from torchfv.estimators.figures import half_widths
from torchfv.estimators.verdict import Verdict
from torchfv.model.expressions.trees import Evaluator, derivatives
from torchfv.model.model import Model
from torchfv.particles.sample import Sample
from torchfv.policies.call import acceptance
from torchfv.results import Interval

_WIDER = 1.15
"""Marks are skewed, and a run stops when its replicas look close; both make the jackknife a little narrow."""
_EFFORT = 10.0
"""Sensitivities get at most this many times the work that the figures took. They need several times."""


def sample_slopes(engine: Engine, sample: Sample) -> Floats:
    """`[1 + parameter, column]`: the totals over a sample of marked visits, and then their derivatives."""
    assert engine.model is not None
    model, columns = engine.model, engine.columns
    times, states, marks = sample.marked(len(model.counters))
    outputs = acceptance(engine.policy, states, len(model.choices))
    _refuse_dormant(model, states, outputs)
    return np.vstack(
        [columns.accrual(states, outputs) @ times, columns.slopes(states, outputs, times, marks.T)]
    )


def sensitivities(engine: Engine, totals: Floats, slopes: Floats) -> dict[str, dict[str, Interval]]:
    """The field of an `Estimate`, with jackknife intervals.

    Args:
        engine: the network under its policy.
        totals: `[replica, column]`, over every step.
        slopes: `[replica, 1 + parameter, column]`, the sums of `sample_slopes`.
    """
    assert engine.model is not None
    columns, names = engine.columns, engine.model.parameters
    whole, halves = _jackknife(columns, totals, slopes)
    ends = np.stack([whole, whole - halves, whole + halves], axis=-1)
    return {
        key: {name: Interval(*row[figure].tolist()) for name, row in zip(names, ends, strict=True)}
        for key, figure in columns.sensitive_figures.items()
    }


def sensitivity_growth(
    engine: Engine, verdict: Verdict, totals: Floats, slopes: Floats | None, spent: float
) -> float:
    """As `Verdict.growth`, for a run that has `spent` so many times the work which its figures needed."""
    room = _EFFORT / spent - 1
    if slopes is None or room <= 0.1:
        return 0.0
    return min(replace(verdict, error=_error(engine, totals, slopes)).growth(), room)


def _error(engine: Engine, totals: Floats, slopes: Floats) -> float:
    """The widest half-width of the elasticities of the cost, the targets and the measures.

    It is relative to the figure's largest elasticity, or to one if none is as large.
    """
    assert engine.model is not None
    columns, values = engine.columns, np.abs(list(engine.model.parameters.values()))[:, None]
    asked = [at for key, at in columns.sensitive_figures.items() if not key.startswith("blocking.")]
    whole, halves = (np.nan_to_num(values * part[:, asked]) for part in _jackknife(columns, totals, slopes))
    sizes = np.fmax(np.abs(whole).max(0), np.abs(columns.figures(totals.sum(0))[0][asked]))
    return float(np.divide(halves.max(0), sizes, out=np.zeros(len(asked)), where=sizes > 0).max())


def _jackknife(columns: Columns, totals: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The derivatives `[parameter, figure]`, and the half-widths of their intervals."""
    others = 1 - np.eye(len(totals))
    left_out = [_derivatives(columns, kept @ totals, np.tensordot(kept, slopes, 1)) for kept in others]
    whole = _derivatives(columns, totals.sum(0), slopes.sum(0))
    return whole, _WIDER * (len(totals) - 1) * half_widths(np.array(left_out))


def _derivatives(columns: Columns, totals: Floats, slopes: Floats) -> Floats:
    """`[parameter, figure]`. A sample knows the slope of a total's logarithm far better than the total."""
    sampled, seen = slopes[0], slopes[0] != 0
    scaled = slopes[1:] * np.divide(totals, sampled, out=np.zeros_like(totals), where=seen)
    values, jacobian = columns.figures(totals)
    unknown = np.isnan(values) | (jacobian[:, ~seen] != 0).any(1)
    return np.where(unknown, np.nan, columns.figure_slopes(totals, scaled))


def _refuse_dormant(model: Model, states: Floats, outputs: Floats) -> None:
    """No path takes a move whose rate is zero, so none shows what a small rate would do."""
    dormant = model.rates(states, outputs) == 0
    for index, name in enumerate(model.parameters):
        if Evaluator(derivatives(model.move_flows, "parameter", index))(states, outputs)[dormant].any():
            raise InputError(
                f"{name}: at its present value it makes a rate zero, where simulation finds no derivative; "
                "use a small positive value"
            )
