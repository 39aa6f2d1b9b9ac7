"""The summary of a result, for the terminal."""

from collections.abc import Iterator

import numpy as np

from torchfv.app.files import RESULT
from torchfv.app.reporting.results import GROUPS, Result, objective_of
from torchfv.app.reporting.sensitivities import sensitivity_table
from torchfv.app.reporting.tables import MAX_ROWS, scaled, show_interval
from torchfv.app.reporting.terms import term_rows

_Row = tuple[str, str]
_TARGET_GROUPS = ("targets", "reached", "time_to")


def summarise(result: Result) -> str:
    """Return the few lines that a person wants from `result`."""
    rows = [*_cost_rows(result)] if objective_of(result) else []
    steps = " steps of an episode" if result.get("episodic") else ""
    rows += [("horizon", f"{result['horizon']:g}{steps}")] if result.get("horizon") else []
    rows += _constraint_rows(result)
    rows += _named_rows(result)
    rows += _value_rows(result) if "values" in result else []
    state = (
        "" if result["task"] == "experiment" else ", converged" if result["converged"] else ", NOT converged"
    )
    rows.append(("simulated", f"{result['events']:.3g} events in {result['seconds']:.2f} s{state}"))
    width = max(len(label) for label, _ in rows) + 2
    lines = [f"{label:<{width}}{text}" for label, text in rows]
    lines += sensitivity_table(result)
    lines += [f"note: {note}" for note in result.get("notes", [])]
    return "\n".join(lines + [f"warning: {warning}" for warning in result["warnings"]])


def _cost_rows(result: Result) -> Iterator[_Row]:
    exact = result.get("exact", {})
    if "thresholds" in result:
        yield "thresholds", f"{result['thresholds']}  (blocking sizes)"
    for label, interval in objective_of(result).items():
        yield label, _beside(interval, exact.get("cost_rate"))
        if "cost" not in result.get("targets", {}):
            yield from term_rows(result.get("terms", {}).get("cost", {}), interval)
    if exact.get("gap") is not None:
        yield "  optimum", f"{exact['optimal_cost_rate']:.4g}, exact; the gap is {exact['gap']:.1%}"
    for name, cost in result.get("baselines", {}).items():
        if cost["value"] is not None:
            shown = show_interval(scaled(cost, -1) if "reward" in result else cost)
            yield f"  {name.replace('_', ' ')}", shown + _why_cheaper(name, cost, exact)
    if result.get("arrivals") != [] and not ("reward" in result or result.get("episodic")):
        yield "cost per arrival", _beside(result["cost_per_arrival"], exact.get("cost_per_arrival"))
    if result.get("arrivals"):
        yield "  counting", _listed(result["arrivals"])


def _constraint_rows(result: Result) -> Iterator[_Row]:
    for name, one in result.get("constraints", {}).items():
        verdict = f"{'met' if one['met'] else 'NOT met'}, at a price of {one['price']:.3g}"
        yield f"{name} <= {one['bound']:g}", f"{show_interval(one['interval']):<42}  {verdict}"


def _named_rows(result: Result) -> Iterator[_Row]:
    exact = result.get("exact", {})
    for group, label in GROUPS.items():
        intervals = result.get(group, {})
        if group == "blocking":
            intervals = _worst(intervals, exact.get(group, {}))
        for name in list(intervals)[:MAX_ROWS]:
            shown = _beside(intervals[name], exact.get(group, {}).get(name))
            yield f"{label} {name}", "it may never be met" if name in result.get("never", ()) else shown
            if group in _TARGET_GROUPS:
                yield from term_rows(result.get("terms", {}).get(name, {}), intervals[name])
        if len(intervals) > MAX_ROWS:
            yield "...", f"{len(intervals) - MAX_ROWS} more in {RESULT}"
    if result.get("drivers"):
        yield "driven by", _listed(result["drivers"])


def _worst(blocking: Result, exact: Result) -> Result:
    """Leave out the events that are never blocked. Of too many others, put the most often blocked first."""
    names = [name for name, interval in blocking.items() if interval["value"] or exact.get(name) != 0]
    if len(names) > MAX_ROWS:
        names.sort(key=lambda name: -(blocking[name]["value"] or 0))
    return {name: blocking[name] for name in names}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MAX_ROWS]) + (f" and {len(names) - MAX_ROWS} more" if names[MAX_ROWS:] else "")


def _why_cheaper(name: str, interval: dict[str, float | None], exact: Result) -> str:
    """Explain a baseline below the optimum, which must reject somewhere if nothing else bounds a counter."""
    high = interval["high"]  # A fifth below the optimum is more than a rough baseline's error.
    if name == "accept_all" and high is not None and high < 0.8 * exact.get("optimal_cost_rate", 0):
        return "  (needs unlimited room; the optimum is the best policy that does not)"
    return ""


def _beside(interval: dict[str, float | None], exact: float | None) -> str:
    same = f"{exact:.7g}" == show_interval(interval) if exact is not None else True
    return show_interval(interval) if same else f"{show_interval(interval):<42}  exact {exact:.4g}"


def _value_rows(result: Result) -> Iterator[_Row]:
    if "average_reward" in result:
        yield "average reward", show_interval(result["average_reward"])
    count = len(result["states"])
    for index in np.unique(np.linspace(0, count - 1, min(count, 5)).round().astype(int)):
        state = result["states"][index]
        interval = {
            "value": result["values"][index],
            "low": result["low"][index],
            "high": result["high"][index],
        }
        slope = result["gradient"][index] if "gradient" in result else None
        text = show_interval(interval)
        text = f"{text:<26}  gradient {slope:.7g}" if isinstance(slope, float) else text
        label = f"state {state}" if isinstance(state, int) else f"state {index}" if index else "initial state"
        yield f"value of {label}", text
    if count > 5:
        yield "...", f"all {count} states are in {RESULT}"
    for name, exact in result.get("exact", {}).items():
        errors = np.abs(np.array(result[name], dtype=float) - np.array(exact, dtype=float))
        if np.isfinite(errors).any():
            yield f"error in {name}", f"{np.nanmax(errors):.2g} at most, against the exact solution"
