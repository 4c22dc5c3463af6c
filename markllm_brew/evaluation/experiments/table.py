"""The result of one experiment."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Table:
    """`rows` hold every measure. For reading, rows with equal `index` share a line and `across` makes the columns."""

    title: str
    note: str
    rows: list[dict[str, Any]]
    index: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    across: str | None = None
