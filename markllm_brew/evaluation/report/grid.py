"""Lays a table's rows out for reading."""

from typing import Any

from markllm_brew.evaluation.experiments.table import Table

Row = dict[str, Any]

_HEADINGS = {
    "delta": "δ",
    "tpr": "TPR",
    "fpr": "FPR",
    "bleu": "BLEU",
    "bert_score": "BERTScore",
    "false_positives": "unmarked flagged",
    "wrong_of_named": "wrong payloads",
    "marked_ms": "marked, ms",
    "human_ms": "unmarked, ms",
    "s_max": "s_max",
    "perplexity_ratio": "perplexity over unmarked",
    "judged_ratio": "the same, by the other model",
    "kept": "first",
    "length": "mean tokens",
}
_POOLED = ("wrong_of_named", "edit_rate")  # shown once a line, from all its rows
_DETAILS = ("tpr", "fpr", "precision", "f1", "auc", "exact", "wrong", "payload_ber", "edit_rate")


def success(row: Row) -> float:
    """Detected, with the right payload where there is one, and in the right place where that is measured."""
    return next(float(row[name]) for name in ("span_found", "exact", "tpr") if name in row)


def summary(table: Table) -> list[list[str]]:
    """A heading line, then the body."""
    lines: dict[tuple[str, ...], list[Row]] = {}
    for row in table.rows:
        lines.setdefault(tuple(_text([row], name) for name in table.index if name not in _POOLED), []).append(row)
    grid = [[_heading(name) for name in table.index]]
    grid += [[_text(rows, name) for name in table.index] for rows in lines.values()]
    if table.across is None:
        grid[0] += map(_heading, table.values)
        for line, rows in zip(grid[1:], lines.values(), strict=True):
            line += [_text(rows, name) for name in table.values]
        return grid
    columns = list(dict.fromkeys(_text([row], table.across) for row in table.rows))
    is_number = table.across in ("delta", "s_max", "kept")
    grid[0] += [f"{_heading(table.across)} {each}" if is_number and each != "hard" else each for each in columns]
    for line, rows in zip(grid[1:], lines.values(), strict=True):
        cells = {_text([row], table.across): _cell(row, table.values) for row in rows}
        line += [cells.get(column, "") for column in columns]
    return grid


def as_markdown(table: Table) -> str:
    lines = [f"## {table.title}", "", table.note, ""]
    if table.rows:
        heading, *body = summary(table)
        for line in (heading, ["---"] * len(heading), *body):
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |")
        lines.append("")
    return "\n".join(lines)


def details(table: Table) -> list[list[str]]:
    """Every detection measure of every row, with 95% intervals. Empty where the table has none."""
    rows = [row for row in table.rows if "tpr" in row]
    labels: list[str] = [name for name in ("model", "setting", "kept") if name in (table.across, *table.index)]
    labels += ["watermark", "bits", "delta", "tokens", "edit", "rule"]
    body = [[_text([row], name) for name in labels] + [_with_interval(row, name) for name in _DETAILS] for row in rows]
    return [[_heading(name) for name in (*labels, *_DETAILS)], *body] if rows else []


def _heading(name: str) -> str:
    return _HEADINGS.get(name, name.replace("_", " "))


def _cell(row: Row, values: tuple[str, ...]) -> str:
    ours = " / ".join(_text([row], name) for name in values if name != "paper")
    theirs = " / ".join(_text([row], name) for name in row if name.startswith("paper_"))
    return f"{ours} ({theirs})" if theirs else ours


def _with_interval(row: Row, name: str) -> str:
    interval = f" [{row[f'{name}_low']:.3f}, {row[f'{name}_high']:.3f}]" if f"{name}_low" in row else ""
    return _text([row], name) + interval


def _text(rows: list[Row], name: str) -> str:
    row = rows[0]
    if name == "wrong_of_named":
        return (
            f"{sum(each['wrong'] for each in rows)} of {sum(each['named'] for each in rows)}" if "named" in row else ""
        )
    if name == "false_positives":
        return f"{row[name]} of {row['human_texts']}"
    value = success(row) if name == "success" else row.get(name)
    if name == "edit_rate" and value is not None:
        value = sum(each[name] for each in rows) / len(rows)
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if name == "delta":
        return f"{value:g}"
    digits = 3 if value <= 1 and not name.endswith(("_ms", "bleu", "_ratio")) else 2
    error = f" ± {row[f'{name}_error']:.{digits}f}" if f"{name}_error" in row else ""
    return f"{value:.{digits}f}{error}"
