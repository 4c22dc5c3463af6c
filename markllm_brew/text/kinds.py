"""Tells what a file is: by its content where that is clear, and otherwise by its suffix."""

import re
import zipfile

from markllm_brew.errors import BREWError
from markllm_brew.text.limits import MAX_PARTS, Allowance
from markllm_brew.text.source import Source

_PACKED = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x50\x2a\x4d\x18": "zstd"}
_MAGIC = {b"PK\x03\x04": "zip", b"%PDF-": "pdf", b"PAR1\x15": "parquet", b"{\\rtf": "rtf"}
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_NEED_THEIR_MAGIC = (".docx", ".odt", ".rtf", ".pdf", ".xlsx", ".parquet", ".gz", ".zst")
_SUFFIXES = {
    "jsonl": (".jsonl", ".ndjson", ".json"),
    "csv": (".csv", ".tsv"),
    "html": (".html", ".htm", ".xhtml"),
    "mail": (".eml", ".mht", ".mhtml"),
    "mbox": (".mbox",),
}
_PROLOGUE = r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--(?:(?!-->).)*-->\s*){0,9}"
_PAGE = re.compile(_PROLOGUE + r"<(?:!doctype\s+html|html|head|body|meta)[\s>]", re.I | re.S)
_FRAGMENT = re.compile(_PROLOGUE + r"<(?:div|p|article|section|main|table|span|h[1-6])[\s>]", re.I | re.S)
_HEADERS = re.compile(r"(?:[!-9;-~]+:.*\n(?:[ \t].*\n)*)+")
_MAIL_FIELDS = re.compile(r"^(?:from:.*@|to:.*@|mime-version:|message-id:|received:|date:|content-type:)", re.I | re.M)


def packing_of(head: bytes) -> str | None:
    return next((kind for magic, kind in _PACKED.items() if head.startswith(magic)), None)


def binary_kind(source: Source) -> str | None:
    if kind := next((kind for magic, kind in _MAGIC.items() if source.head.lstrip().startswith(magic)), None):
        return kind
    if source.suffix == ".pdf" and b"%PDF-" in source.head[:1024]:
        return "pdf"
    if source.head.startswith(_COMPOUND_FILE):
        raise BREWError(
            "this is an encrypted Office file, or an old .doc, .xls or .msg; save it without a password as .docx, "
            ".xlsx or .eml"
        )
    return None


def kind_by_suffix(suffix: str) -> str | None:
    return next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes), None)


def text_kind(source: Source, head: str, field: str | None) -> str:
    by_suffix = kind_by_suffix(source.suffix)
    head = head.replace("\r\n", "\n")
    if by_suffix in ("jsonl", "csv"):
        return by_suffix
    if source.suffix in _NEED_THEIR_MAGIC:
        raise BREWError(
            f"the file is damaged, or not the {source.suffix} that its name says; for text, give --format text"
        )
    if head.startswith("From ") and _is_mail(head.partition("\n")[2]):
        return "mbox"
    if _is_mail(head) or (by_suffix == "mbox" and not head.startswith("From ")):
        return "mail"
    if _PAGE.match(head) or (source.suffix not in (".txt", ".md") and _FRAGMENT.match(head)):
        return "html"
    is_corpus = re.match(r'\s*(\[\s*)?\{\s*"', head) and re.search(r'"(text|messages)"\s*:\s*["[]', head)
    return by_suffix or ("jsonl" if field or is_corpus else "text")


def _is_mail(head: str) -> bool:
    """A letter that a model wrote may begin with a subject, but seldom has two of these fields."""
    headers = _HEADERS.match(head)
    return bool(headers and len(_MAIL_FIELDS.findall(headers[0])) >= 2)


def office_kind(path: str, allowance: Allowance) -> str:
    """Of a zip file. zipfile never unpacks more than an entry declares, so the declared sizes can be trusted."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = {entry.filename: entry for entry in archive.infolist()}
            if len(entries) > MAX_PARTS:
                raise BREWError(f"it has more parts than the limit of {MAX_PARTS:,}; save it as text")
            allowance.spend(sum(entry.file_size for entry in entries.values()))
            if any(entry.flag_bits & 1 for entry in entries.values()) or "encrypted-package" in entries:
                raise BREWError("the file is encrypted; save it without a password")
            kind = archive.open("mimetype").read(100) if "mimetype" in entries else b""
    except BREWError:
        raise
    except Exception as error:
        raise BREWError(f"this Word, Excel or zip file is damaged ({error}); get a whole copy") from None
    if b"opendocument.text" in kind:
        return "odt"
    for folder, kind_of_folder in (("word/", "docx"), ("xl/", "xlsx")):
        if "[Content_Types].xml" in entries and any(name.startswith(folder) for name in entries):
            return kind_of_folder
    raise BREWError("this is a zip file, but not .docx, .odt or .xlsx; unpack it, or save it as one of those")
