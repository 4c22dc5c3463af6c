"""The report's figures. They never touch pyplot, so they need no display and change no global state."""

from typing import Any

from matplotlib.figure import Figure

from markllm_brew.evaluation import named_edits
from markllm_brew.evaluation.experiments.table import Table
from markllm_brew.evaluation.report.recovery_plots import length_figure, tradeoff_figure

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")  # Okabe and Ito
_ROC_EDITS = (named_edits.LONGER, named_edits.HEAVY)


def _colours(rows: list[dict[str, Any]]) -> dict[str, str]:
    names = sorted({row["watermark"] for row in rows})
    return {name: _COLOURS[index % len(_COLOURS)] for index, name in enumerate(names)}


def roc_figure(table: Table) -> Figure:
    """From the side-by-side table, at delta 3. A curve is the same under both rules, so each is drawn once."""
    rows = [row for row in table.rows if row["delta"] in (3.0, None) and not row["rule"].startswith("calibrated")]
    colours, lowest = _colours(rows), 1 / max(rows[0]["human_texts"], 2)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, edit in zip(figure.subplots(1, len(_ROC_EDITS), sharey=True), _ROC_EDITS, strict=True):
        for row in (row for row in rows if row["edit"] == edit):
            false_rates, true_rates = row["roc"]
            label = f"{row['watermark']}, {row['bits']} bits" if row["bits"] else f"{row['watermark']}, no payload"
            style = {"color": colours[row["watermark"]], "linestyle": "--" if row["bits"] > 8 else "-", "label": label}
            axes.step([max(rate, lowest / 2) for rate in false_rates], true_rates, where="post", **style)
        axes.set(title=f"{edit}, δ 3", xscale="log", xlim=(lowest, 1), ylim=(0, 1.02), xlabel="false-positive rate")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("true-positive rate")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def quality_figure(table: Table) -> Figure:
    rows = [row for row in table.rows if "tpr" in row and "perplexity" in row]
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, colour in _colours(rows).items():
        own = [row for row in rows if row["watermark"] == name]
        label = f"{name}, {own[0]['bits']} bits"
        axes.plot([row["perplexity"] for row in own], [row["tpr"] for row in own], "o-", color=colour, label=label)
        for row in own if len(own) > 1 else []:
            strength = row["delta"] if isinstance(row["delta"], str) else f"δ {row['delta']:g}"
            place: dict[str, Any] = {"xytext": (5, -11), "textcoords": "offset points", "color": colour, "fontsize": 8}
            axes.annotate(strength, (row["perplexity"], row["tpr"]), **place)
    if "perplexity" in table.rows[0]:
        axes.axvline(table.rows[0]["perplexity"], color="grey", linestyle=":", label="no watermark")
    axes.set(xlabel="perplexity", ylabel="TPR after 30% synonyms, calibrated", ylim=(-0.06, 1.04))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


FIGURES = {
    "tradeoff": ("recovery_against_perplexity", tradeoff_figure),
    "lengths": ("recovery_against_length", length_figure),
    "side_by_side": ("roc", roc_figure),
    "quality": ("detection_against_perplexity", quality_figure),
}
