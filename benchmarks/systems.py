"""What several benchmarks share. Those of `REFERENCE` use only what the first release had."""

import resource
from functools import partial
from pathlib import Path

from torchfv import Network
from torchfv.envs import loss_network, mm1k

EXAMPLES = Path(__file__).resolve().parents[1] / "examples" / "networks"


def shared_link(capacity: int, sizes: list[int], loads: list[float], speeds: list[float], costs: list[float]):
    """A link whose classes of calls each take so many units."""
    usage = {f"class_{k}": size for k, size in enumerate(sizes)}
    events = {}
    for name, load, speed, cost in zip(usage, loads, speeds, costs, strict=True):
        events[f"{name}_call"] = {"rate": load * speed, "change": {name: 1}, "block_cost": cost}
        events[f"{name}_end"] = {"rate": speed, "per": name, "change": {name: -1}}
    return Network(dict.fromkeys(usage, 0), events, {"link": {"usage": usage, "capacity": capacity}})


def ten_classes() -> Network:
    """Calls of 1 to 16 units and 3e13 states. It blocks one call in 3e12."""
    sizes = [1, 1, 2, 2, 3, 4, 6, 8, 12, 16]
    loads = [20, 15, 10, 8, 5, 3, 2, 1, 0.5, 0.3]
    return shared_link(345, sizes, loads, [1, 0.5, 2, 1, 0.3, 1, 0.5, 0.25, 1, 0.2], [1] * 10)


def line_of_queues(rates: list[float], rooms: list[int] | None = None, drops: bool = True) -> Network:
    """Infinite-server queues in series, fed at rate 1; with `rooms`, single servers.

    A job that finds the next room full is lost at a cost of 1, or without `drops` stays where it is.
    """
    names = [f"q{k}" for k in range(len(rates))]
    events = {"arrive": {"rate": 1, "change": {"q0": 1}} | ({"block_cost": 1} if rooms else {})}
    for k, (name, rate) in enumerate(zip(names, rates, strict=True)):
        change = {name: -1} | dict.fromkeys(names[k + 1 : k + 2], 1)
        events[name] = {"rate": rate, "per": name, "change": change} | ({"servers": 1} if rooms else {})
        if rooms and drops and len(change) > 1:
            events[name] |= {"on_block": {name: -1}, "block_cost": 1}
    limits = {
        name: {"usage": {name: 1}, "capacity": room} for name, room in zip(names, rooms or [], strict=False)
    }
    return Network(dict.fromkeys(names, 0), events, limits)


def two_buffers() -> Network:
    """Independent queues whose losses cost about the same."""
    events, limits = {}, {}
    for name, load, room, cost in (("big", 0.8, 100, 1), ("small", 0.2, 15, 10)):
        events[f"{name}_arrive"] = {"rate": load, "change": {name: 1}, "block_cost": cost}
        events[f"{name}_leave"] = {"rate": 1, "per": name, "servers": 1, "change": {name: -1}}
        limits[name] = {"usage": {name: 1}, "capacity": room}
    return Network(dict.fromkeys(limits, 0), events, limits)


def disk_array() -> Network:
    """Twelve disks and one repairer. It is down while four have failed."""
    events = {
        "fail": {"rate": 1e-5, "per": "working", "change": {"working": -1, "failed": 1}},
        "repair": {"rate": 0.1, "per": "failed", "servers": 1, "change": {"working": 1, "failed": -1}},
    }
    targets = {"down": {"usage": {"failed": 1}, "at_least": 4, "cost": 1}}
    return Network({"working": 12, "failed": 0}, events, targets=targets)


def absent_staff(stages: int = 0) -> Network:
    """A light queue that overflows only when all ten staff are out, with unbounded `stages` after it."""
    line = [f"stage_{k}" for k in range(stages)]
    events = {
        "arrive": {"rate": 0.4, "change": {"jobs": 1}, "block_cost": 1},
        "serve": {"rate": 2, "when": "out < 10", "change": {"jobs": -1} | dict.fromkeys(line[:1], 1)},
        "leave": {"rate": "0.005 * (10 - out)", "change": {"out": 1}},
        "return": {"rate": "0.015 * out", "change": {"out": -1}},
    }
    for k, stage in enumerate(line):
        change = {stage: -1} | dict.fromkeys(line[k + 1 : k + 2], 1)
        events[stage] = {"rate": 0.25, "per": stage, "change": change}
    room = {"room": {"usage": {"jobs": 1}, "capacity": 60}}
    return Network(dict.fromkeys(["jobs", "out", *line], 0), events, room)


def peak_megabytes() -> float:
    """Of this process so far, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


REFERENCE = {
    "mm1k_40": partial(mm1k, capacity=40),
    "mm1k_200": partial(mm1k, capacity=200),
    "servers_180": partial(loss_network, 180, [100], [1], [1]),
    "three_classes": partial(loss_network, 80, [8, 6, 3], [1, 1, 0.5], [1, 1, 1]),
    "ten_classes": ten_classes,
    "voice_and_video": partial(shared_link, 120, [1, 4], [12, 3], [1, 0.5], [1, 20]),
    "tandem": partial(line_of_queues, [3, 2], [30, 40]),
    "two_buffers": two_buffers,
    "disk_array": disk_array,
    **{
        name: partial(Network.from_file, EXAMPLES / f"{name}.yaml")
        for name in ("bottleneck", "link", "multi_link", "on_off", "repair_pool")
    },
}
