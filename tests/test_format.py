"""Golden vectors. They must never be regenerated: a change to these bits is a new format number."""

import json
from pathlib import Path

import numpy as np
import pytest
import reference_format
import torch

from markllm_brew import Detector
from markllm_brew.config import check_settings, default_config
from markllm_brew.core.keys import Keystream

GOLDEN = json.loads((Path(__file__).parent / "golden" / "format1.json").read_text())
CASES = [pytest.param(case, id=name) for name, case in GOLDEN["cases"].items()]


def test_defaults_never_change_under_a_saved_partial_config():
    assert GOLDEN["defaults"].items() <= default_config().items()


def test_keyed_streams():
    for vector in GOLDEN["streams"]:
        data = Keystream(vector["key"]).read(vector["label"].encode(), vector["index"], 16, vector["page"])
        assert data.hex() == vector["first_16_bytes"]


@pytest.mark.parametrize("case", CASES)
def test_the_documented_format_gives_the_golden_bits(case):
    assert all(reference_format.agrees(GOLDEN["defaults"] | case["config"], case["payload"], case["token_ids"]))


@pytest.mark.filterwarnings("ignore:.*replaces max_fpr")
@pytest.mark.parametrize("case", CASES)
def test_golden_text_is_read(case, tokenizer):
    result = Detector(case["config"], tokenizer).detect(tokenizer.decode(case["token_ids"]))
    assert result["is_watermarked"]
    assert result["payload"] == (case["payload"] if case["config"].get("payload_bits") != 0 else None)
    assert all(block["bit_errors"] == 0 for block in result["blocks"])


@pytest.mark.parametrize("case", CASES)
def test_the_processor_favours_the_golden_tokens(case, load, tokenizer):
    processor = load(case["config"]).make_logits_processor(prompt_length=0, payload=case["payload"])
    ids = torch.tensor([case["token_ids"]])
    for place in range(1, ids.shape[1]):
        assert processor(ids[:, :place], torch.zeros(1, len(tokenizer)))[0, ids[0, place]] == 3


def test_a_tokens_bit_does_not_depend_on_the_vocabulary_size():
    keys, tokens = Keystream(7), np.arange(0, 9000, 7)
    wide = keys.partition(b"partition", 3, 150_000)
    assert (keys.partition(b"partition", 3, 5001) == wide[:5001]).all()
    assert (keys.token_bits(b"partition", np.full(len(tokens), 3), tokens) == wide[tokens]).all()
    assert abs(wide.mean() - 0.5) < 0.005


def test_the_queue_is_uniform_over_the_nonzero_codewords():
    placement = check_settings({"payload_bits": 0}).build_placement()
    counts = np.bincount([placement.mask(block) for block in range(6300)], minlength=64)
    assert counts[0] == 0
    assert 60 < counts[1:].min() <= counts.max() < 140
