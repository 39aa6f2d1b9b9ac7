"""Lets a run go on from the snapshot in a checkpoint of format 1 or 2."""

from torchfv.runtime import State

_UNFINISHED = {"estimate", "reach", "target"}
"""The loops of an unfinished estimate. Finished targets are under another name, `targets`."""


def upgrade(snapshot: State | None) -> tuple[State | None, bool]:
    """Drop what the estimators had saved, whose form has changed, and keep all else.

    Returns:
        The snapshot, and whether it held an unfinished estimate. If it held nothing else, it is None, so
        that the fresh estimate has the whole budget.
    """
    if snapshot is None:
        return None, False
    parts = {name: part for name, part in snapshot["parts"].items() if name not in _UNFINISHED}
    if "temporal" in parts:  # Format 1 had this name for the rounds of TD.
        parts["evaluate"] = parts.pop("temporal")
    if learner := parts.get("learner"):
        parts["learner"] = learner | {"state": learner["state"] | {"memory": {}}}
    return snapshot | {"parts": parts} if parts else None, len(parts) < len(snapshot["parts"])
