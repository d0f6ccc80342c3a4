"""The look that the figures share. Nothing here touches pyplot or the user's rcParams.

The report shows a figure at its own size, so its text is as large as the page's tables'.
"""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pyomo_opfcvx.studies.text import shortened

INK, MUTED, FAINT, GREY = "#1f2933", "#66727f", "#e4e8ec", "#a7b1bc"
# Mostly Okabe and Ito's colours, which people with colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"
RED, PURPLE = "#b2182b", "#542788"
NARROW, WIDE = 6.4, 10.0  # inches; two narrow figures stand side by side
FONT_SIZE, SMALL_FONT_SIZE = 10.5, 9.5

_STYLES = {
    "auto": (INK, "o"),
    "ropf3": (ORANGE, "s"),
    "ropf2-split": (SKY, "v"),
    "ropf2": (GREEN, "^"),
    "chordal": (BLUE, "o"),
    "ropf1": (PINK, "D"),
    "adaptive": (PURPLE, "P"),
}
_LETTERS_PER_INCH = 11


def new_figure(title: str, height: float, width: float = NARROW) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(
        title, x=0.01, ha="left", fontsize=12, fontweight="bold", color=INK, parse_math=False
    )
    return figure


def tidy(axes: Any, xlabel: str = "", ylabel: str = "") -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(which="both", color=MUTED, labelcolor=INK, labelsize=FONT_SIZE)
    axes.grid(color=FAINT, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.set_xlabel(xlabel, color=INK, fontsize=FONT_SIZE, parse_math=False)
    axes.set_ylabel(ylabel, color=INK, fontsize=FONT_SIZE, parse_math=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:z,.10g}")  # no offset in a corner
    return axes


def named_rows(title: str, names: list[str], xlabel: str, row_height: float) -> tuple[Figure, Any]:
    """A figure with a row for each name, the first at the top."""
    names = [shortened(name) for name in names]
    width = WIDE if max(map(len, names)) > 26 else NARROW
    figure = new_figure(title, 1.7 + row_height * len(names), width)
    axes = tidy(figure.subplots(), xlabel)
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    return figure, axes


def panel_title(axes: Any, text: str) -> None:
    axes.set_title(text, fontsize=FONT_SIZE, color=INK, parse_math=False)


def style_of(relaxation: str) -> dict[str, Any]:
    """With cuts, a relaxation keeps its colour and shape, and is hollow and dashed."""
    plain, _, extra = relaxation.partition("+")
    colour, marker = _STYLES.get(plain, (MUTED, "X"))
    style = {"color": colour, "marker": marker, "markersize": 7, "label": relaxation}
    if extra:
        return style | {"markerfacecolor": "white", "markeredgewidth": 1.5, "linestyle": "--"}
    return style | {"markeredgewidth": 0}


def dots_of(relaxation: str) -> dict[str, Any]:
    return style_of(relaxation) | {"linestyle": ""}


def plain_log_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def legend(figure: Figure, axes: list[Any]) -> None:
    """Below the figure, in as many columns as fit."""
    entries = {
        label: handle for one in axes for handle, label in zip(*one.get_legend_handles_labels())
    }
    if not entries:
        return
    letters, room = [len(label) + 6 for label in entries], _LETTERS_PER_INCH * figure.get_figwidth()
    across = len(entries) if sum(letters) <= room else max(int(room // max(letters)), 1)
    box = figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=across,
        frameon=False,
        fontsize=FONT_SIZE,
        columnspacing=1.2,
    )
    for text in box.get_texts():
        text.set_parse_math(False)
    for line in box.get_lines():
        line.set_markersize(max(line.get_markersize(), 6))
    figure.set_figheight(figure.get_figheight() + 0.22 * ((len(entries) - 1) // across))


def of_many(title: str, shown: int, total: int, which: str) -> str:
    return title if shown == total else f"{title}: the {shown} {which} of {total:,}"
