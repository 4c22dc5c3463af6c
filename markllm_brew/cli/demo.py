"""Watermark a text with a small real model, then read it back.

A separate process, given only the text, the config and the tokenizer, judges that text and an unmarked one."""

import argparse
import json
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

from markllm_brew.cli.common import Exit, note, payload_value, printable
from markllm_brew.cli.generate import load_watermark
from markllm_brew.cli.verdict import in_words
from markllm_brew.errors import BREWError

_PROMPT = "The town council met on Tuesday evening to discuss"
_OPTIONS = {"max_new_tokens": 150, "min_new_tokens": 150, "do_sample": True, "top_k": 50, "no_repeat_ngram_size": 4}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-m", "--model", default="smollm2", help="hub name or folder (default: %(default)s)")
    parser.add_argument("-p", "--payload", type=payload_value, default=42, help="0 to 63 (default: %(default)s)")
    parser.add_argument("--prompt", default=_PROMPT, help="default: %(default)r")


def run(arguments: argparse.Namespace) -> Exit:
    from markllm_brew.config import check_settings

    config = {"hash_key": secrets.token_hex(32), "payload": arguments.payload}
    watermark = load_watermark(check_settings(config), arguments.model, "cpu", "float32", _OPTIONS)
    note(f"Writing one text with payload {arguments.payload} under a new key, and one without a watermark...")
    texts = {
        "marked": watermark.generate_watermarked_text(arguments.prompt),
        "unmarked": watermark.generate_unwatermarked_text(arguments.prompt),
    }
    note("Reading them in a separate process...")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "key.json"
        path.write_text(json.dumps({"hash_key": config["hash_key"]}))
        command = ["-m", "markllm_brew", "detect", "-c", str(path), "-m", arguments.model, "--format=jsonl", "--json"]
        lines = "".join(json.dumps({"text": text}) + "\n" for text in texts.values())
        reader = subprocess.run([sys.executable, *command], input=lines, capture_output=True, text=True)
    if reader.returncode not in (Exit.OK, Exit.NOT_FOUND) or not reader.stdout:
        raise BREWError(f"the detecting process failed: {reader.stderr.strip()[-500:]}")
    results = [json.loads(line) for line in reader.stdout.splitlines()]
    for (kind, text), result in zip(texts.items(), results, strict=True):
        if arguments.json:
            print(json.dumps({**result, "source": kind, "text": text}))
        else:
            print(printable(f"\n--- {kind} text ---\n{text}\n\n=> {in_words(result)}"))
    return Exit.OK if results[0]["is_watermarked"] else Exit.NOT_FOUND
