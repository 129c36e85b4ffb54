"""The plots of a night's page, as data for report/templates/parts.html. All other figures are `jsleep.plots`.

The marks are SVG paths that stretch with the page and the labels are HTML, so a plot stays legible at any
width, and no plotting library has to be imported to score a night.
"""

import base64
import dataclasses
import io
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jsleep.plots.style import GREY, display_order, stage_colour

SEQUENTIAL = ("#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#fde725")
_ROW_PIXELS = 19

# A position from 0 (left or top) to 1, and its label.
Ticks = Sequence[tuple[float, str]]


@dataclasses.dataclass(frozen=True)
class Mark:
    """An SVG path: a line `width` pixels wide, or a filled shape if that is 0."""

    path: str
    colour: str
    width: float = 0
    opacity: float = 1
    crisp: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColourScale:
    colours: Sequence[str]
    low: str
    high: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plot:
    """`marks` are in a box of size `view` with y downwards; `image` fills it; `height` is in pixels."""

    title: str = ""
    height: int = 170
    view: tuple[float, float] = (1000, 1000)
    marks: Sequence[Mark] = ()
    image: str = ""
    x_ticks: Ticks = ()
    y_ticks: Ticks = ()
    pins: Ticks = ()
    x_label: str = ""
    grid: bool = True
    legend: Sequence[tuple[str, str]] = ()
    scale: ColourScale | None = None


@dataclasses.dataclass(frozen=True)
class Axis:
    """An axis from `low` to `high`, which lie at the left and the right, or else at the bottom and the top."""

    low: float
    high: float
    upwards: bool = False

    def ticks(self, most: int = 6) -> Ticks:
        rough = (self.high - self.low) / most
        power = 10 ** math.floor(math.log10(rough))
        step = next(k * power for k in (1, 2, 5, 10) if k * power >= rough)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step + 1e-9) + 1)
        shares = (values - self.low) / (self.high - self.low)
        places = 1 - shares if self.upwards else shares
        return [(at, f"{value + 0.0:.5g}") for at, value in zip(places, values, strict=True)]


def runs(values: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The start, end and value of each run of equal values."""
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return ((start, end, int(values[start])) for start, end in itertools.pairwise(edges) if end > start)


def shading(where: np.ndarray, bottom: float, colour: str, opacity: float = 1, top: float = 0) -> Mark:
    """Bands over the epochs at which `where` is true."""
    bands = (f"M{start} {top}H{end}V{bottom}H{start}z" for start, end, on in runs(where) if on)
    return Mark("".join(bands), colour, opacity=opacity)


def hypnogram(title: str, stages: np.ndarray, classes: Sequence[str], under: Sequence[Mark] = ()) -> Plot:
    """A hypnogram with x in epochs and one unit of y a stage, over the marks `under`. -1 is left blank."""
    order = display_order(classes)
    steps, bars, pen_down = [], [""] * len(classes), False
    for start, end, stage in runs(stages):
        if stage >= 0:
            y = order.index(stage) + 0.5
            steps.append(f"V{y}H{end}" if pen_down else f"M{start} {y}H{end}")
            bars[stage] += f"M{start} {y}H{end}"
        pen_down = stage >= 0
    return Plot(
        title=title,
        height=_ROW_PIXELS * len(classes),
        view=(len(stages), len(classes)),
        marks=[
            *under,
            Mark("".join(steps), GREY, 0.7),
            *(
                Mark(bar, stage_colour(name), _ROW_PIXELS / 3)
                for bar, name in zip(bars, classes, strict=True)
            ),
        ],
        y_ticks=[((row + 0.5) / len(classes), classes[stage]) for row, stage in enumerate(order)],
    )


def time_ticks(first_second: float, seconds: float, clock: bool) -> Ticks:
    """Round times across `seconds`, as clock times or else as hours and minutes elapsed."""
    minutes = next(
        (m for m in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440) if seconds <= 600 * m), 2880
    )
    step = 60 * minutes
    ticks = []
    for second in range(math.ceil(first_second / step) * step, int(first_second + seconds) + 1, step):
        hours, rest = divmod(second // 60, 60)
        label = f"{hours % 24:02}:{rest:02}" if clock else f"{hours}:{rest:02}"
        ticks.append(
            ((second - first_second) / seconds, f"day {hours // 24 + 1}" if minutes >= 1440 else label)
        )
    return ticks


def image(values: np.ndarray, low: float, high: float, colours: Sequence[str], photo: bool = False) -> str:
    """A matrix as a data URI with one pixel a value, grey at NaN. A `photo` may be compressed with loss."""
    from PIL import Image

    anchors = np.array([list(bytes.fromhex(colour[1:])) for colour in colours])
    share = (np.nan_to_num(values, nan=low) - low) / ((high - low) or 1)
    pixels = np.stack([np.interp(share, np.linspace(0, 1, len(colours)), part) for part in anchors.T], -1)
    pixels[np.isnan(values)] = 228
    content, kind = io.BytesIO(), "jpeg" if photo else "png"
    Image.fromarray(pixels.round().astype(np.uint8)).save(content, kind, quality=85)
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
