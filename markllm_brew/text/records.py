"""Streams the texts of files, folders and standard input. A bad record becomes an error entry, and the rest go on."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from markllm_brew.errors import BREWError
from markllm_brew.text import kinds
from markllm_brew.text.corpora.delimited import read_csv
from markllm_brew.text.corpora.lines import read_json, read_lines
from markllm_brew.text.encodings import choose_encoding, decode, error_handler
from markllm_brew.text.files import STDIN
from markllm_brew.text.record import Record
from markllm_brew.text.source import Source, open_source

FORMATS = ("text", "lines", "jsonl", "csv", "html", "mail", "mbox")


@dataclass(frozen=True)
class Layout:
    format: str | None = None
    field: str | None = None
    encoding: str | None = None

    def format_of(self, path: str) -> str:
        """From the name alone. Reading also looks at the content, which may say otherwise."""
        return self.format or kinds.kind_by_suffix(Path(path).suffix.lower()) or ("jsonl" if self.field else "text")


def list_files(inputs: Sequence[str], *, leave_out: Iterable[Path] = ()) -> Iterator[str]:
    """In a fixed order. A folder's hidden entries are skipped, and so are the files in `leave_out`."""
    skipped = {path.resolve() for path in leave_out}
    for name in inputs:
        if name == STDIN or not Path(name).is_dir():
            yield name
            continue
        unreadable: list[OSError] = []
        for folder, folders, files in os.walk(name, onerror=unreadable.append):
            folders[:] = sorted(each for each in folders if not each.startswith("."))
            paths = (Path(folder, each) for each in sorted(files) if not each.startswith("."))
            yield from (str(path) for path in paths if path.is_file() and path.resolve() not in skipped)
        yield from (error.filename for error in unreadable)  # opening one reports why


def read_records(paths: Iterable[str], layout: Layout) -> Iterator[Record]:
    may_wait = layout.format not in ("lines", "jsonl", "csv") and not layout.field
    for path in paths:
        name = "stdin" if path == STDIN else path
        try:
            with open_source(path, may_wait=may_wait) as source:
                yield from (record._replace(source=name) for record in _read(source, layout))
        except (BREWError, OSError) as error:
            yield Record(name, error=str(error))


def _read(source: Source, layout: Layout) -> Iterator[Record]:
    """The readers that few inputs need are imported when one does."""
    if packing := kinds.packing_of(source.head):
        from markllm_brew.text.compression import unpacked

        yield from _read(unpacked(source, packing), layout)
    elif layout.format is None and (kind := kinds.binary_kind(source)):
        from markllm_brew.text.isolation import read_isolated

        with source.as_file() as path:
            yield from read_isolated(
                kinds.office_kind(path, source.allowance) if kind == "zip" else kind, path, layout.field
            )
    else:
        yield from _read_text(source, layout)


def _read_text(source: Source, layout: Layout) -> Iterator[Record]:
    encoding = choose_encoding(source.head, "the file", given=layout.encoding, declared=source.charset)
    head = source.head.decode(encoding, "ignore")
    kind = layout.format or kinds.text_kind(source, head, layout.field)
    if kind == "text":  # it keeps its line ends, so that spans count the file's own characters
        yield Record(text=decode(source.read_all(), encoding=layout.encoding, declared=source.charset))
    elif kind == "html":
        from markllm_brew.text.documents.html import read_html

        yield read_html(source.read_all(), encoding=layout.encoding, declared=source.charset)
    elif kind in ("mail", "mbox"):
        from markllm_brew.text.documents.mail import read_mail, read_mbox

        read_file = partial(_read, layout=Layout(field=layout.field))
        yield from read_mbox(source, read_file) if kind == "mbox" else read_mail(source.read_all(), source, read_file)
    else:
        file = io.TextIOWrapper(source.stream, encoding, error_handler(encoding))
        if kind == "csv":
            yield from read_csv(file, layout.field or "text")
        else:
            yield from read_json(file, head, layout.field) if kind == "jsonl" else read_lines(file)
