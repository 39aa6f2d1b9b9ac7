"""TensorBoard events.

They are written here, in the run's own thread, so that a full disk is an error like any other.
"""

import math
import os
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from torchfv.app.files import EVENTS

_LAYOUT = "custom_scalars__config__"
_LOGARITHMIC = re.compile(r"cost\w*|gradient_norm|\w*error|blocking|targets|price|flows|reached|time_to")
"""The kinds of scalar that span many orders of magnitude. What follows a slash in a name is the user's."""
_BANDS = {"log10_cost": "log10 of the cost rate", "reward": "the reward"}
"""The scalars that are drawn inside their intervals."""
_SMALLEST, _LARGEST = 1e-37, 1e38
"""The range of TensorBoard's float32, beyond which any scalar is logged as its logarithm."""


class Board:
    """One run's events. A step that the folder already holds is not written again."""

    def __init__(self, folder: Path) -> None:
        self._last_step = _last_steps(folder)
        self._path = folder / f"{EVENTS}{time.time_ns() // 1000}.{os.getpid()}"
        self._file = self._path.open("ab")
        self._write(Event(file_version="brain.Event:2"))

    def scalars(self, phase: str, step: int, scalars: Mapping[str, float]) -> None:
        """Log `scalars` under `phase`; costs and other tiny numbers as their base-10 logarithms."""
        tags = {}
        for name, value in scalars.items():
            kind = name.partition("/")[0]
            signed = kind.startswith("cost") and scalars.get("cost", 0) < 0
            if (_LOGARITHMIC.fullmatch(kind) and not signed) or 0 < value < _SMALLEST or value > _LARGEST:
                tags[f"{phase}/log10_{name}"] = math.log10(value) if value > 0 else math.nan
            else:
                tags[f"{phase}/{name}"] = value
        for name, title in _BANDS.items():
            tags |= self._interval(phase, name, title, tags)
        values = [
            Summary.Value(tag=tag, simple_value=value)
            for tag, value in tags.items()
            if math.isfinite(value) and step > self._last_step.get(tag, -1)
        ]
        if values:
            self._write(Event(step=step, summary=Summary(value=values)))

    def next_step(self, prefix: str) -> int:
        """The first step at which no tag that starts with `prefix` has a value yet."""
        return 1 + max((step for tag, step in self._last_step.items() if tag.startswith(prefix)), default=-1)

    def image(self, name: str, png: bytes, step: int | None = None) -> None:
        """Log `png` at `step`, or else after the last picture of that name."""
        width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        value = Summary.Value(tag=name, image=image)
        step = self.next_step(name) if step is None else step
        if step > self._last_step.get(name, -1):
            self._write(Event(step=step, summary=Summary(value=[value])))

    def text(self, name: str, text: str) -> None:
        """Log `text` as it stands, in a fixed-width font."""
        self._plugin_data(name, "text", "".join(f"    {line}\n" for line in text.splitlines()).encode())

    def hyperparameters(self, settings: Mapping[str, Any]) -> None:
        plain = {
            key: value if isinstance(value, bool | int | float) else str(value)
            for key, value in settings.items()
            if value is not None
        }
        if not self.next_step("_hparams_"):
            self._write(Event(summary=hparams_pb(plain, trial_id=str(Path(*self._path.parts[-3:-1])))))

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from error

    def _interval(self, phase: str, name: str, title: str, tags: dict[str, float]) -> dict[str, float]:
        """Take the bounds of `name` out of `tags`, for a chart whose three curves need the same steps."""
        ends = {
            f"{phase}_interval/{name}": tags.get(f"{phase}/{name}", math.nan),
            f"{phase}_interval/{name}_low": tags.pop(f"{phase}/{name}_low", math.nan),
            f"{phase}_interval/{name}_high": tags.pop(f"{phase}/{name}_high", math.nan),
        }
        if not all(map(math.isfinite, ends.values())):
            return {}
        if _LAYOUT not in self._last_step:
            value, lower, upper = ends
            series = layout_pb2.MarginChartContent.Series(value=value, lower=lower, upper=upper)
            chart = layout_pb2.Chart(
                title=f"{title}, with its 95% interval",
                margin=layout_pb2.MarginChartContent(series=[series]),
            )
            layout = layout_pb2.Layout(category=[layout_pb2.Category(title=phase, chart=[chart])])
            self._plugin_data(_LAYOUT, "custom_scalars", layout.SerializeToString())
        return ends

    def _plugin_data(self, tag: str, plugin: str, content: bytes) -> None:
        value = Summary.Value(tag=tag, tensor=make_tensor_proto(content))
        value.metadata.plugin_data.plugin_name = plugin
        self._write(Event(step=self.next_step(tag), summary=Summary(value=[value])))

    def _write(self, event: Any) -> None:
        for value in event.summary.value:
            self._last_step[value.tag] = event.step
        event.wall_time = time.time()
        try:
            RecordWriter(self._file).write(event.SerializeToString())
            self._file.flush()
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self._path)) from error


def _last_steps(folder: Path) -> dict[str, int]:
    last: dict[str, int] = {}
    for path in folder.glob(f"{EVENTS}*"):
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                last[value.tag] = max(event.step, last.get(value.tag, -1))
    return last
