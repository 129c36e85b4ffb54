"""Text and tables in Markdown and LaTeX, where a name stays text whatever characters it has."""

import math
import re
import unicodedata
from collections.abc import Sequence

_ROWS_ON_A_PAGE = 40
_CHARACTERS_IN_A_COLUMN = 54
# The font size at which this many characters fit across a page.
_SIZES = {100: r"\small", 115: r"\footnotesize", 130: r"\scriptsize"}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "`": r"\textasciigrave{}",
    "–": r"\textendash{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "−": "$-$",
    "±": r"$\pm$",
}


def latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character) or _greek(character) for character in _one_line(text))
    return re.sub(r"(?<![^ (=])-(?=\d)", "$-$", re.sub("-(?=-)", "-{}", escaped))


def markdown(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])|^[#+-](?!\d)", r"\\\g<0>", _one_line(text))


def latex_table(caption: str, label: str, header: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    """Floats to `\\input`, which need booktabs and no other package.

    A wide table spans both columns of a page, in smaller type if need be. A long one goes on in further floats.
    """
    width = sum(max(map(len, column)) + 2 for column in zip(header, *cells, strict=True))
    kind = "table" if width <= _CHARACTERS_IN_A_COLUMN else "table*"
    size = next((size for most, size in _SIZES.items() if width <= most), r"\tiny")
    head, *body = (" & ".join(map(latex, row)) + r" \\" for row in (header, *cells))
    first, lines = rf"\caption{{{latex(caption)}}}\label{{tab:{label}}}", []
    count = max(len(body), 1)
    step = math.ceil(count / math.ceil(count / _ROWS_ON_A_PAGE))
    for start in range(0, count, step):
        lines += [
            rf"\begin{{{kind}}}",
            r"\centering",
            rf"\tablename~\ref{{tab:{label}}}, continued.\par" if start else first,
            rf"\smallskip{size}\setlength{{\tabcolsep}}{{0.45em}}",
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body[start : start + step],
            r"\bottomrule",
            r"\end{tabular}",
            rf"\end{{{kind}}}",
        ]
    return "\n".join(lines) + "\n"


def markdown_table(caption: str, header: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(map(markdown, row))} |" for row in (header, *cells))
    return "\n".join([markdown(caption), "", head, "|:--|" + "--:|" * (len(header) - 1), *body]) + "\n"


def _greek(character: str) -> str:
    """pdfLaTeX has the Greek letters in mathematics alone. Any other character stays as it is."""
    case, _, name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").rpartition(" ")
    if case == "GREEK SMALL LETTER" and name != "OMICRON":
        return f"$\\{name.lower()}$"
    return f"$\\{name.capitalize()}$" if character in "ΓΔΘΛΞΠΣΦΨΩ" else character


def _one_line(text: str) -> str:
    return " ".join("".join(character if character.isprintable() else " " for character in text).split())
