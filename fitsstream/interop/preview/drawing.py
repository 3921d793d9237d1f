"""Reduced data as a PNG, by matplotlib, whose global state is left alone."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitsstream.core.errors import needs_extra
from fitsstream.data.scaling import Array
from fitsstream.interop.preview.curves import Curve
from fitsstream.interop.preview.reducing import Density, Picture, is_slender

with needs_extra("plot", "preview"):
    from matplotlib import colormaps, colors, style, ticker
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure
    from PIL import Image

UNDEFINED = "#dc3380"  # a pink that no grey can be taken for
_DPI = 128  # a power of two, so that sizes in inches are exact
_LEFT, _RIGHT, _BELOW, _ABOVE = 100, 140, 60, 70  # margins, in pixels
_NARROWEST = 360  # or the titles would not fit
_SKY_GREY = 0.2
_LARGEST = 1e300  # matplotlib overflows on ranges near the end of the doubles


@dataclass(frozen=True, slots=True)
class Labels:
    title: str
    note: str
    x: str
    y: str
    values: str = ""


@contextmanager
def _page(
    out: io.BytesIO, labels: Labels, width: int, height: int, inlay: Image.Image | None = None
) -> Iterator[Any]:
    """Axes of exactly so many pixels, which are saved when the block ends.

    An `inlay` is pasted over them. matplotlib would resample it, in 100 bytes for each pixel.
    """
    settings = {"text.parse_math": False, "axes.formatter.limits": (-4, 6), "font.size": 7.5}
    # A glyph that the font lacks is drawn as a box, which says enough.
    with style.context(["default", settings]), warnings.catch_warnings(action="ignore"):
        across, up = _LEFT + max(width, _NARROWEST) + _RIGHT, _BELOW + height + _ABOVE
        figure = Figure((across / _DPI, up / _DPI), _DPI)
        axes = figure.add_axes((_LEFT / across, _BELOW / up, width / across, height / up))
        axes.spines[:].set_position(("outward", 1))  # so that the frame hides no pixel
        axes.locator_params("x", nbins=max(2, width // 80), steps=[1, 2, 5, 10])
        axes.set(xlabel=labels.x, ylabel=labels.y)
        room = (across - _LEFT) // 9
        title = labels.title if len(labels.title) <= room else "..." + labels.title[3 - room :]
        figure.text(_LEFT / across, 1 - 24 / up, title, size=8, weight="bold")
        figure.text(_LEFT / across, 1 - 43 / up, labels.note, color="0.3")
        yield axes
        (canvas := FigureCanvasAgg(figure)).draw()
    page = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    if inlay is not None:
        page.paste(inlay.resize((width, height), Image.Resampling.NEAREST), (_LEFT, _ABOVE))
    page.save(out, "png", compress_level=3)


def _key(axes: Any, shown: Any, label: str, ticks: Any = None) -> Any:
    box, across = axes.get_position(), axes.figure.bbox.width
    place = axes.figure.add_axes((box.x1 + 16 / across, box.y0, 16 / across, box.height))
    return axes.figure.colorbar(shown, place, label=label, ticks=ticks)


@dataclass(frozen=True, slots=True)
class _Stretch:
    """Asinh from `low` to `high`. A small `bend` is linear, and a large one logarithmic."""

    low: float
    high: float
    bend: float = 0.1

    @classmethod
    def of(cls, values: Array) -> _Stretch:
        """Between two percentiles, and bent so that the median, the sky, is a dark grey."""
        least, most = (float(values.min()), float(values.max())) if len(values) else (0, 0)
        if least == most:
            margin = max(1, abs(least) / 10)
            return cls(least - margin, most + margin)
        padded = (values == least).mean() > 0.05  # a border or empty cells, which are not the sky
        sample = values[values > least] if padded else values
        low, sky, high = np.quantile(sample, [0.005, 0.5, 0.999]).tolist()
        if low == high:
            low, high = least, most
        elif padded and low - least <= high - low:
            low = least
        bends = np.geomspace(0.1, 3000, 200)
        greys = np.arcsinh(bends * ((sky - low) / (high - low))) / np.arcsinh(bends)
        return cls(low, high, float(bends[np.abs(greys - _SKY_GREY).argmin()]))

    def greys(self, values: Array) -> Array:
        parts = (values.clip(self.low, self.high) - self.low) / (self.high - self.low)
        return np.asarray(np.arcsinh(self.bend * parts) / math.asinh(self.bend))

    def values(self, greys: Array) -> Array:
        parts = np.sinh(greys * math.asinh(self.bend)) / self.bend
        return np.asarray(self.low + parts * (self.high - self.low))


def draw_picture(picture: Picture, shape: tuple[int, int], size: int, labels: Labels) -> bytes:
    """Each block is a whole number of the PNG's pixels, and the first row is at the bottom."""
    means = picture.means.clip(-_LARGEST, _LARGEST)
    (rows, columns), (tall, wide) = means.shape, picture.factors
    up = across = max(1, size // max(rows, columns))
    if is_slender(*shape):
        up, across = (max(up, size // 3 // length) for length in (rows, columns))
    out, stretch = io.BytesIO(), _Stretch.of(means[np.isfinite(means)])
    greys = np.nan_to_num(stretch.greys(means))
    # By the root, a thin bad column still shows in a block that is mostly good.
    grey, tint = (_layer(each) for each in (greys, np.sqrt(picture.undefined)))
    inlay = Image.composite(Image.new("RGB", grey.size, UNDEFINED), grey.convert("RGB"), tint)
    with _page(out, labels, columns * across, rows * up, inlay) as axes:
        axes.set(xlim=(0.5, columns * wide + 0.5), ylim=(0.5, rows * tall + 0.5))
        axes.locator_params(integer=True)
        if np.isfinite(means).any():
            ticks = np.linspace(0, 1, 6)
            key = _key(axes, ScalarMappable(colors.Normalize(0, 1), "gray"), labels.values, ticks)
            key.set_ticklabels(_figures(stretch.values(ticks)))
    return out.getvalue()


def _layer(levels: Array) -> Image.Image:
    return Image.fromarray(np.rint(255 * levels[::-1].clip(0, 1)).astype(np.uint8))


def _figures(ticks: Array) -> list[str]:
    """Rising numbers, in the fewest digits that tell them apart."""
    step, largest = float(np.diff(ticks).min()), float(np.abs(ticks).max())
    digits = 3 if step <= 0 else max(3, math.ceil(math.log10(largest / step)) + 1)
    whole = math.floor(math.log10(largest)) + 1 if largest < 1e6 else 0
    rounded = [float(f"{tick:.{min(digits, 9)}g}") for tick in ticks]
    return [f"{tick:.{max(min(digits, 9), whole)}g}" for tick in rounded]


def draw_curve(curve: Curve, size: int, labels: Labels) -> bytes:
    trace, out = curve.trace, io.BytesIO()
    edges, labels = _from_a_round_number(curve.edges, labels)
    lows, means, highs = (
        v.clip(-_LARGEST, _LARGEST) for v in (trace.lows, trace.means, trace.highs)
    )
    if curve.errors is not None:
        errors = np.abs(curve.errors).clip(0, _LARGEST)
        lows, highs = means - errors, means + errors
    with _page(out, labels, size, size * 9 // 20) as axes:
        if trace.factor > 1 or (curve.errors is not None and np.isfinite(lows).any()):
            axes.stairs(highs, edges, baseline=lows, fill=True, color="#9ec3e6", linewidth=0)
        axes.stairs(means, edges, baseline=None, color="#174a7c", linewidth=0.9)
        gaps = np.flatnonzero(np.diff(np.isnan(means), prepend=False, append=False))
        for start, stop in edges[gaps].reshape(-1, 2):
            # A thin gap must be strong to show, and a wide one would then drown the line.
            is_wide = abs(stop - start) > 5 * abs(edges[-1] - edges[0]) / size
            axes.axvspan(start, stop, color=UNDEFINED, alpha=0.2 if is_wide else 0.5, linewidth=0.7)
        axes.use_sticky_edges = False
        axes.set_xlim(sorted(edges[[0, -1]]))
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return out.getvalue()


def _from_a_round_number(edges: Array, labels: Labels) -> tuple[Array, Labels]:
    """Times on a mission's clock differ only in their last digits, so the label takes the rest."""
    low, high = sorted(edges[[0, -1]].tolist())
    if not 0 < 1000 * (high - low) < low:
        return edges, labels
    digits = -math.ceil(math.log10(high - low))
    zero = round(math.floor(low * 10.0**digits) / 10.0**digits, digits) if digits < 300 else low
    name, bracket, unit = labels.x.partition(" [")
    return edges - zero, replace(labels, x=f"{name} - {zero:.16g}{bracket}{unit}")


def draw_density(density: Density, size: int, labels: Labels) -> bytes:
    counts, out = density.counts, io.BytesIO()
    with _page(out, labels, size, size) as axes:
        most = max(2, int(counts.max()))
        norm = colors.LogNorm(1, most) if most > 20 else colors.Normalize(1, most)
        hues = colors.ListedColormap(colormaps["plasma"].colors[:230])  # the rest is lost on white
        placing = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        shown = axes.imshow(
            np.ma.masked_equal(counts, 0), hues, norm, extent=density.extent, **placing
        )
        axes.use_sticky_edges = False  # a margin, or the outermost points would hide by the frame
        axes.margins(0.02)
        axes.autoscale()
        key = _key(
            axes, shown, labels.values, None if most > 20 else ticker.MaxNLocator(integer=True)
        )
        key.ax.yaxis.set_major_formatter("{x:.0f}")
        key.ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    return out.getvalue()
