"""What all figures share. Importing this package does not import matplotlib.

A figure is a function `name(data, ..., *, ax: "Axes | None" = None) -> "Axes"` that starts with `ax = axes(ax)`.
It sets no font size in points and no rcParams, so that it fits into a user's own figure. Text that may be a user's
goes through `label`, `name_ticks` or `legend`, or is given `**LITERAL`: else `$x$` would be read as mathematics.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches: 89 mm and 183 mm, one column and two.
COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.2

INK, GREY, BLUE, RED = "#1f2933", "#9aa5b1", "#2271b2", "#d1352b"
SERIES = (BLUE, "#d55e00", "#009e73", "#b8508f", "#b58900", "#56b4e9", INK)
_STAGE_COLOURS = {
    "#e9a21f": ("W",),
    "#c2549d": ("REM", "N1-REM"),
    "#8fcbea": ("N1", "S1"),
    "#3f8fc5": ("N2", "S2", "Light", "NREM", "Sleep"),
    "#1c4480": ("N3", "S3", "Deep"),
    "#0b1d3d": ("S4",),
}

STYLE: dict[Any, Any] = {
    "figure.figsize": (COLUMN_WIDTH, 2.4),
    "figure.constrained_layout.use": True,
    "font.size": 7,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "xtick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.size": 2.5,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "savefig.dpi": 300,
    # Text stays text, in TrueType fonts: publishers refuse matplotlib's default, Type 3.
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.fonttype": "none",
}

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 32
# About as many characters as fit side by side under a figure of one column.
_CHARACTERS_ACROSS = 45


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or else pyplot's current axes."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.gca()


def label(ax: "Axes", x: str = "", y: str = "", title: str = "") -> None:
    """Sets those of the axis labels and the title that are given."""
    for text, put in ((x, ax.set_xlabel), (y, ax.set_ylabel), (title, ax.set_title)):
        if text:
            put(_printable(text), **LITERAL)


def name_ticks(
    ax: "Axes", axis: Literal["x", "y"], names: Sequence[str], at: Sequence[float] | None = None
) -> None:
    """Puts `names` at 0, 1, 2, ... or else `at`. Names that would not fit side by side are slanted."""
    names = [shortened(name) for name in names]
    crowded = axis == "x" and len(names) * (max(map(len, names), default=0) + 1) > _CHARACTERS_ACROSS
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    getattr(ax, f"{axis}axis").set_ticks(range(len(names)) if at is None else at, names, **LITERAL, **slant)


def whole_ticks(ax: "Axes", axis: Literal["x", "y"]) -> None:
    """Ticks at whole numbers alone, for what is counted."""
    ax.locator_params(axis, integer=True, min_n_ticks=1)


def legend(ax: "Axes", entries: Mapping[str, Any], **options: Any) -> None:
    """A legend of names and their artists. `options` are those of `Axes.legend`."""
    # The names are set afterwards, because matplotlib drops one that starts with an underscore.
    box = ax.legend(list(entries.values()), ["-"] * len(entries), **options)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=shortened(name), **LITERAL)


def shortened(name: str) -> str:
    """`name`, without its middle if it would leave no room for the figure."""
    name, half = _printable(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _printable(text: str) -> str:
    """With spaces for control characters, which no font has and an SVG file cannot hold."""
    return "".join(
        character if character.isprintable() or character == "\n" else " " for character in str(text)
    )


def stage_colour(name: str) -> str:
    return next((colour for colour, names in _STAGE_COLOURS.items() if name in names), GREY)


def display_order(classes: Sequence[str]) -> list[int]:
    """Wake, REM, then ever deeper sleep, as a hypnogram is drawn."""
    return sorted(range(len(classes)), key=lambda index: {"W": 0, "REM": 1}.get(classes[index], 2))
