"""Tables and figures as values, which a page embeds and `all_files` turns into the files for a manuscript.

Whatever writes a page also writes `manuscript/` beside it, without a flag, from the same values:

    table = Table(name="kappa", caption="Kappa.", header=["Run", "Kappa"], rows=[["a", 0.71]])
    figure = Figure(name="subjects", caption="Each subject.", draw=lambda ax: ax.plot([0.6, 0.7]))
    replace_unedited(out / manuscript.FOLDER, manuscript.all_files([table], [figure]))
    page = render("some.html", table=table, figure=figure)  # {{ table.html() }} and {{ figure.html() }}

Use one `Figure` for both, since it is laid out only once, and keep figures few: each costs some tenths of a second.
A file leaves its page behind, so `about` or each caption has to say so if the data are simulated.
"""

import base64
import contextlib
import dataclasses
import functools
import io
import logging
import math
import numbers
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from jsleep.files import csv_text
from jsleep.plots.style import COLUMN_WIDTH, PAGE_WIDTH, STYLE
from jsleep.report import markup
from jsleep.report.pages import fragment
from jsleep.report.wording import UNDEFINED, decimal, failure

if TYPE_CHECKING:
    import matplotlib.figure

FOLDER = "manuscript"
# Not a warning, which a filter could turn into an error.
_log = logging.getLogger(__name__)
_NO_GLYPH = r"Glyph .* missing|Matplotlib currently does not support"
# Those that are installed supply the scripts that matplotlib's own font lacks.
_FURTHER_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")


class Estimate(NamedTuple):
    """A cell that reads as `text`. In a CSV file it is its `value`, and then a column for each of `beside`."""

    text: str
    value: float | None
    beside: Mapping[str, float | None]

    def __str__(self) -> str:
        return self.text


class Note(NamedTuple):
    """Stands on a page in place of a figure or table that could not be made."""

    text: str

    def html(self) -> str:
        return fragment("note", self.text)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    """A table whose first column names its rows.

    Attributes:
      name: the stem of its files.
      rows: text, numbers, an `Estimate`, and None or NaN where undefined. Give numbers as numbers: the CSV
        keeps every digit.
      formats: how a column's numbers read everywhere else, by its header, such as `wording.percent`. Otherwise
        a float has three decimals.
    """

    name: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    formats: Mapping[str, Callable[[Any], str]] = dataclasses.field(default_factory=dict)

    def cells(self) -> list[list[str]]:
        """The rows as they are read."""
        return [[self._text(*pair) for pair in zip(self.header, row, strict=True)] for row in self.rows]

    def html(self) -> str:
        """The table with its caption, for a template."""
        return fragment("table", self)

    def files(self) -> dict[str, bytes]:
        texts = {
            "csv": self._csv(),
            "md": markup.markdown_table(self.caption, self.header, self.cells()),
            "tex": markup.latex_table(self.caption, _stem(self.name), self.header, self.cells()),
        }
        return {kind: text.encode(errors="backslashreplace") for kind, text in texts.items()}

    def _csv(self) -> str:
        header, columns = [], []
        for place, name in enumerate(self.header):
            cells = [row[place] for row in self.rows]
            estimates = [cell if isinstance(cell, Estimate) else Estimate("", cell, {}) for cell in cells]
            parts = list(dict.fromkeys(part for cell in estimates for part in cell.beside))
            header += [name, *(f"{name}, {part}" for part in parts)]
            columns += [
                [cell.value for cell in estimates],
                *([cell.beside.get(part) for cell in estimates] for part in parts),
            ]
        rows = [[None if _undefined(cell) else cell for cell in row] for row in zip(*columns, strict=True)]
        return csv_text(header, rows)

    def _text(self, column: str, cell: Any) -> str:
        if _undefined(cell):
            return UNDEFINED
        if not isinstance(cell, numbers.Real):
            return str(cell)
        if column in self.formats:
            return self.formats[column](cell)
        return f"{cell:,}" if isinstance(cell, numbers.Integral) else decimal(float(cell))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Figure:
    """A figure that is drawn when it is first needed, in the style of `jsleep.plots` and without pyplot.

    Attributes:
      name: the stem of its files.
      draw: is given the axes, or with a `grid` a flat array of them. Those that it leaves empty are removed.
      height: in inches.
      wide: two columns of a journal, not one. On a page, two narrow ones fit in a `<div class="columns">`.
      grid: rows and columns of axes.
      failures: gains a note whenever it cannot be drawn.
    """

    name: str
    caption: str
    draw: Callable[[Any], object]
    height: float = 2.4
    wide: bool = False
    grid: tuple[int, int] | None = None
    failures: list[str] = dataclasses.field(default_factory=list, init=False, compare=False)

    def html(self) -> str:
        """The figure with its caption, for a template; or a note, if it cannot be drawn."""
        try:
            svg = self.image("svg")
        except Exception as error:
            return Note(self._failed(error)).html()
        return fragment("figure", self, base64.b64encode(svg).decode())

    def files(self) -> dict[str, bytes]:
        """By their extensions. There are none if it cannot be drawn."""
        try:
            return {kind: self.image(kind) for kind in ("pdf", "png")}
        except Exception as error:
            _log.warning(self._failed(error))
            return {}

    def image(self, kind: str) -> bytes:
        """The content of an svg, pdf or png file. It holds no date, so the same figure gives the same bytes."""
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}[kind]
        content = io.BytesIO()
        with _styled(), warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", _NO_GLYPH)
            self._drawn.savefig(content, format=kind, metadata=undated)
        others = [warning for warning in caught if not re.match(_NO_GLYPH, str(warning.message))]
        for warning in others:
            warnings.warn(warning.message, stacklevel=2)
        if kind == "pdf" and len(others) < len(caught):  # Once, where matplotlib warns of each character.
            warnings.warn(
                f"{_stem(self.name)}.pdf and .png show boxes for some characters, which their fonts lack.",
                stacklevel=2,
            )
        return content.getvalue()

    def _failed(self, error: Exception) -> str:
        self.failures.append(failure(f"The figure {_stem(self.name)}", error))
        return self.failures[-1]

    @functools.cached_property
    def _drawn(self) -> "matplotlib.figure.Figure":
        import matplotlib.figure

        figure = matplotlib.figure.Figure(
            (PAGE_WIDTH if self.wide else COLUMN_WIDTH, self.height), layout="constrained"
        )
        grid = figure.subplots(*self.grid or (1, 1), squeeze=False).ravel()
        self.draw(grid if self.grid else grid[0])
        for ax in grid[1:]:
            if not (ax.has_data() or ax.texts or ax.get_legend()):
                ax.remove()
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # Or else each format would lay it out again.
        return figure


def all_files(
    tables: Sequence[Table] = (),
    figures: Sequence[Figure] = (),
    texts: Mapping[str, str] | None = None,
    about: str = "",
) -> dict[str, bytes]:
    """By name, each table as CSV, Markdown and LaTeX, each figure as PDF and PNG, and `texts`.

    `about` is added to every caption.
    """
    files = {name: text.encode(errors="backslashreplace") for name, text in (texts or {}).items()}
    captions = []
    items: list[Table | Figure] = [
        dataclasses.replace(table, caption=f"{table.caption} {about}") for table in tables
    ]
    for item in (*items, *figures):
        contents, stem, copy = item.files(), _stem(item.name), 1
        while any(f"{stem}.{kind}" in files for kind in contents):
            copy += 1
            stem = f"{_stem(item.name)}_{copy}"
        files |= {f"{stem}.{kind}": content for kind, content in contents.items()}
        if contents and isinstance(item, Figure):
            captions.append(f"- `{stem}.pdf`: {markup.markdown(item.caption + ' ' + about)}\n")
    if captions:
        files["captions.md"] = "".join(captions).encode(errors="backslashreplace")
    return files


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    """Our style over matplotlib's defaults, whatever the user's own settings, which come back afterwards."""
    import matplotlib.style
    from matplotlib.font_manager import get_font_names

    fonts = ["sans-serif", *sorted(set(_FURTHER_FONTS) & set(get_font_names()))]
    settings = {"svg.hashsalt": "jsleep", "font.family": fonts, "figure.constrained_layout.use": False}
    with matplotlib.style.context(["default", STYLE | settings]):
        yield


def _undefined(cell: Any) -> bool:
    return cell is None or (isinstance(cell, numbers.Real) and math.isnan(cell))


def _stem(name: str) -> str:
    """A name that is safe as a file's and as a LaTeX label."""
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:60] or "untitled"
