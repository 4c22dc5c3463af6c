"""Exact recovery against text quality and against length. A watermark looks the same in both."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullLocator

from markllm_brew.evaluation import abstention
from markllm_brew.evaluation.experiments.table import Table

Row = dict[str, Any]

# By the start of the label, in Okabe and Ito's colours. The markers tell them apart in grey.
_LOOKS = {
    "BREW unbiased (our extension), 16 bits": ("#56B4E9", "X"),
    "BREW unbiased": ("#009E73", "o"),
    "BREW align": ("#0072B2", "s"),
    "BREW context": ("#D55E00", "D"),
    "WeaveMark with": ("#999999", "v"),
    "WeaveMark": ("#000000", "^"),
    "Three Bricks": ("#CC79A7", "P"),
}
_BEST_GUESS = "best guess"
_ABOUT_RIVALS = (
    "An abstaining rival names no more wrong payloads than BREW. Every miss of a best guess is a wrong name."
)


def tradeoff_figure(table: Table) -> Figure:
    settings = _grouped(_shown(table), "setting")
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(2, len(settings), sharey=True, sharex="col", squeeze=False)
    for (top, bottom), ((setting,), own) in zip(panels.T, settings.items(), strict=True):
        for rows in _grouped(own, "watermark", "bits", "rule").values():
            strengths = list(_grouped(rows, "delta").values())  # each has the unedited text first
            ratios = [cells[0]["perplexity_ratio"] for cells in strengths]
            unedited = [cells[0]["exact"] for cells in strengths]
            edited = [sum(row["exact"] for row in cells[1:]) / len(cells[1:]) for cells in strengths]
            for axes, shares in ((top, unedited), (bottom, edited)):
                _draw(axes, ratios, shares, rows[0], f", {rows[0]['bits']} bits")
                for cells, ratio, share in zip(strengths, ratios, shares, strict=True):
                    _name_delta(axes, ratio, share, cells[0])
        top.set_title(setting)
        bottom.set(xlabel="perplexity over that of unmarked text", xscale="log")
        bottom.xaxis.set(
            major_locator=LogLocator(subs=(1, 1.5, 2, 3, 5, 7)),
            major_formatter=FormatStrFormatter("%g"),
            minor_locator=NullLocator(),
        )
    for axes in panels.flat:
        axes.axvline(1, color="grey", linestyle=":", zorder=0)
        axes.set_xmargin(0.12)
    panels[0, 0].set_ylabel("exact payload, unedited")
    panels[1, 0].set_ylabel("exact payload, mean over the edits")
    return _finished(figure)


def length_figure(table: Table) -> Figure:
    sizes = _grouped(_shown(table), "bits")
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    panels = figure.subplots(1, len(sizes), sharey=True, sharex=True, squeeze=False)[0]
    for axes, ((bits,), own) in zip(panels, sizes.items(), strict=True):
        for rows in _grouped(own, "watermark", "rule").values():
            strength = f", δ {rows[0]['delta']:g}" if rows[0]["delta"] else ""
            _draw(axes, [row["kept"] for row in rows], [row["exact"] for row in rows], rows[0], strength)
        axes.set(title=f"{bits} bits", xlabel="tokens")
    panels[0].set_ylabel("share with the exact payload")
    return _finished(figure)


def _shown(table: Table) -> list[Row]:
    return [row for row in table.rows if _is_brew(row) or row["rule"] in (abstention.RULE, _BEST_GUESS)]


def _is_brew(row: Row) -> bool:
    return bool(row["watermark"].startswith("BREW"))


def _grouped(rows: list[Row], *names: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def _look(label: str) -> tuple[str, str]:
    return next(look for start, look in _LOOKS.items() if label.startswith(start))


def _draw(axes: Axes, places: list[float], shares: list[float], row: Row, detail: str) -> None:
    label = row["watermark"] + detail + ("" if _is_brew(row) else f", {row['rule']}")
    colour, marker = _look(label)
    style: dict[str, Any] = {"linestyle": "--", "markerfacecolor": "none"} if row["rule"] == _BEST_GUESS else {}
    # The circles are larger, so that another in the same place does not hide them.
    axes.plot(places, shares, color=colour, marker=marker, markersize=9 if marker == "o" else 6, label=label, **style)


def _name_delta(axes: Axes, ratio: float, share: float, row: Row) -> None:
    """The two placements' curves run close together, so one is labelled above and the other below."""
    if row["delta"]:
        offset = (4, -12) if row["watermark"].startswith("BREW align") else (-16, 6)
        place: dict[str, Any] = {"xytext": offset, "textcoords": "offset points", "fontsize": 8}
        axes.annotate(f"δ {row['delta']:g}", (ratio, share), color=_look(row["watermark"])[0], **place)


def _finished(figure: Figure) -> Figure:
    keys: dict[str, Any] = {}
    for axes in figure.axes:
        axes.set_ylim(-0.1, 1.1)
        axes.grid(alpha=0.3)
        keys |= {label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(
        keys.values(), keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9, title=_ABOUT_RIVALS
    )
    return figure
