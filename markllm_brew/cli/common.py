"""What the commands share: options, exit codes and safe output."""

import argparse
import json
import os
import re
import sys
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from markllm_brew.errors import BREWError

if TYPE_CHECKING:
    from markllm_brew.core.settings import Settings


class Exit(IntEnum):
    OK = 0
    NOT_FOUND = 1
    ERROR = 2
    BAD_RECORDS = 3
    INTERRUPTED = 130


# Control and bidirectional characters could rewrite what a terminal shows.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str, *, one_line: bool = False) -> str:
    text = _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)
    return text.replace("\n", "\\n") if one_line else text


def note(message: str) -> None:
    print(printable(message), file=sys.stderr)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def payload_value(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,40}|0[xX][0-9a-fA-F]{1,40}", text):
        raise argparse.ArgumentTypeError(f"must be a number such as 42, or hex such as 0x2a, not {text[:40]!r}")
    return int(text, 16 if text[:2].lower() == "0x" else 10)


def add_config_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", help="config file from keygen or plan (default: the public demo settings)")
    parser.add_argument("-m", "--model", help="hub name, folder or smollm2 (default: the model named in the config)")


def settings_and_model(arguments: argparse.Namespace) -> tuple["Settings", str]:
    """There is no default model: the wrong tokenizer would read every marked text as unmarked."""
    from markllm_brew.config import load_settings

    settings = load_settings(Path(arguments.config) if arguments.config else None)
    model = arguments.model or settings.model
    if not model:
        raise BREWError(
            "name the model with --model (a hub name, a folder or smollm2), or record it with keygen --model"
        )
    return settings, model


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise BREWError(f"{path} already exists and is never overwritten, as it may hold a key; choose another name")


def write_private_config(path: Path, config: dict[str, Any]) -> None:
    """Readable by its owner alone from the moment it exists."""
    refuse_existing(path)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
        file.write(json.dumps(config, indent=4) + "\n")
