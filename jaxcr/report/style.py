"""One look for every plot: series differ in dash and marker as well as in colour."""

from typing import TYPE_CHECKING, Any, Literal

from jaxcr.fitting.summary import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9"]
_DASHES = ["-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (9, 3))]
_MARKERS = "os^DvPX*"


def series(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def crossed(cause: int, causes: int, group: int, groups: int) -> dict[str, Any]:
    """Colour by cause and dash by group, if there are several of each and enough colours and dashes to go round."""
    if 1 < causes <= len(_COLOURS) and 1 < groups <= len(_DASHES):
        return {"color": _COLOURS[cause], "linestyle": _DASHES[group]}
    return series(group * causes + cause)


def points(index: int) -> dict[str, Any]:
    marker = _MARKERS[index % len(_MARKERS)]
    return {
        "color": series(index)["color"],
        "linestyle": "",
        "marker": marker,
        "markersize": 5,
        "fillstyle": "none",
    }


def log_ticks(axis: "Axis", ratio: float) -> None:
    """Label a logarithmic axis with plain numbers. `ratio` is its upper end over its lower one."""
    from matplotlib import ticker

    if ratio < 4:
        axis.set_major_locator(ticker.MaxNLocator(6))
    else:
        multiples = (1, 2, 5) if ratio < 100 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=8))
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:,.0f}" if 1000 <= x < 1e7 else f"{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def plain(label: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics, or hiding it from the legend."""
    text = printable(str(label)).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text  # a legend skips labels that start with an underscore


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.8)
    ax.set_axisbelow(True)
    return ax


def finish(
    ax: "Axes", x_label: str, y_label: str, title: str, legend: Literal["best", "upper left"] = "best"
) -> "Axes":
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
    ax.set_title(plain(title), fontsize="medium", loc="left")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=legend, edgecolor="none", framealpha=0.9, fontsize="small", handlelength=3)
    return ax
