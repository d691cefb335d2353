"""Matplotlib figures as inline SVG. Text stays text, so the browser's fonts set it."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import matplotlib
import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from streamclust.runtime.text import clipped, visible

INK, MUTED, RULE, FAINT = "#1c2733", "#5b6877", "#dfe4ea", "#a9b4c0"
BLUE, ORANGE, RED = "#2563a8", "#d9771c", "#c2403a"
SERIES = (BLUE, ORANGE, "#2f9470", "#8a5cb8", "#c9528b", "#3aa6c4", "#8d7b2a", "#56606b")

#: In CSS pixels, which are the figure's points. A phone shows this width at nearly full size.
WIDTH = 400
#: The steps between ticks.
ROUND = (1, 2, 5, 10)

_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,  # a dollar sign in an item is a dollar sign
    "font.size": 12,
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": RULE,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "legend.frameon": False,
    "legend.fontsize": 11,
    "savefig.transparent": True,
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))

# These match within tags alone, since a user's text holds no unescaped < or >.
_TAG = re.compile(r"<[^>]*>")
_BETWEEN_TAGS = re.compile(r">\s*\n\s*<")
_STYLE_SHEET = re.compile(r"<defs><style.*?</style></defs>", re.S)
_NEEDLESS = re.compile(r'(?<=<g) id="[^"]*"|font-family: [^;"]*;? ?| transform="rotate\(-0 [^"]*"')
_OUTLINE = re.compile(r' d="[^"]*"')
_SPARE_DIGITS = re.compile(r"(?<=\.\d)\d+")


class Canvas:
    """Makes the charts of one page."""

    def __init__(self) -> None:
        self._serial = count()

    def axes(
        self,
        height: float = 230,
        width: float = WIDTH,
        margins: tuple[float, ...] = (10, 14, 44, 62),
    ) -> Axes:
        """The margins are in CSS's order. They are fixed, as measuring text takes far longer."""
        top, right, bottom, left = margins
        inner = (1 - (left + right) / width, 1 - (top + bottom) / height)
        figure = Figure(figsize=(width / 72, height / 72), dpi=72)
        return figure.add_axes((left / width, bottom / height, *inner))

    def plot(self, x: str, y: str, *, whole_x: bool = True, height: float = 230) -> Axes:
        axes = self.axes(height)
        axes.set(xlabel=x, ylabel=y)
        axes.grid(axis="y")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=ROUND, integer=whole_x, min_n_ticks=1))
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=ROUND))
        axes.yaxis.set_label_coords(-48 / (WIDTH - 76), 0.5)
        compact(axes.xaxis)
        compact(axes.yaxis)
        return axes

    def svg(self, axes: Axes, account: str) -> Markup:
        figure, out = axes.figure, io.StringIO()
        assert isinstance(figure, Figure)
        # Charts share one page, so their ids must differ.
        matplotlib.rcParams["svg.hashsalt"] = str(next(self._serial))
        figure.savefig(out, format="svg", metadata=_NO_METADATA)
        whole = _BETWEEN_TAGS.sub("><", out.getvalue())
        body = whole[whole.index(">", whole.index("<svg")) + 1 :].rstrip()
        body = _TAG.sub(_lighter, _STYLE_SHEET.sub("", body, count=1))
        width, height = (round(72 * side) for side in figure.get_size_inches())
        opening = Markup('<svg role="img" aria-label="{}" viewBox="0 0 {} {}" width="{}">')
        return opening.format(visible(account), width, height, width) + Markup(body)


@contextmanager
def drawing() -> Iterator[Canvas]:
    """With our style in place of the caller's, which comes back afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Matplotlib's own font may lack a script, but it only measures the text.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield Canvas()


def label(text: str, most: int) -> str:
    return clipped(visible(text), most)


def compact(axis: Axis) -> None:
    """Write 12k for 12,000."""

    def short(value: float, _: object) -> str:
        for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
            if max(size, 1e4) <= abs(value) < 1e15:
                return f"{value / size:.6g}{suffix}"
        return f"{round(value, 12) + 0.0:.6g}"

    axis.set_major_formatter(FuncFormatter(short))


def _lighter(tag: re.Match[str]) -> str:
    def rounded(outline: re.Match[str]) -> str:
        return " " + " ".join(_SPARE_DIGITS.sub("", outline[0]).split())

    return _OUTLINE.sub(rounded, _NEEDLESS.sub("", tag[0]))
