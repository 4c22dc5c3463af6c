"""The rivals that add no bias, and the rules that they are shown under."""

import math

import numpy as np
import pytest
import torch
from transformers import SynthIDTextWatermarkLogitsProcessor

from markllm_brew import ConfigError, load_model
from markllm_brew.evaluation import abstention
from markllm_brew.evaluation.baselines.base import payload_odds
from markllm_brew.evaluation.baselines.weavemark import codeword_signs, reweighted
from markllm_brew.evaluation.experiments.rules import about_texts
from markllm_brew.evaluation.generation import Generation


@pytest.mark.parametrize(
    ("algorithm", "config", "payload"),
    [
        ("WeaveMark", {}, 0xDEADBEEF),
        ("WeaveMark", {"payload_bits": 24, "presence_layers": 2}, 0xABCDEF),
        ("ThreeBricks", {"payload_bits": 15}, 32_000),
        ("SynthIDText", {}, None),
    ],
)
def test_each_reads_its_own_text_and_no_other(load, tiny_folder, passages, algorithm, config, payload):
    options = {
        "model": load_model(tiny_folder),
        "do_sample": True,
        "top_k": 50,
        "max_new_tokens": 80,
        "min_new_tokens": 80,
    }
    watermark, other = (load(config | {"hash_key": key}, algorithm=algorithm, **options) for key in (1, 2))
    torch.manual_seed(0)
    text = watermark.generate_watermarked_text("Once upon a time", payload)
    result = watermark.detect_watermark(text)
    assert (result["is_watermarked"], result["payload"]) == (True, payload)
    assert not other.detect_watermark(text)["is_watermarked"]
    assert not any(watermark.detect_watermark(each)["is_watermarked"] for each in ("", " a" * 300, *passages[:3]))


def test_weavemarks_codes_have_distance_eight_and_its_layers_are_unbiased():
    for k, n in ((12, 24), (16, 32)):
        assert codeword_signs(k).shape == (2**k, n)
        assert (codeword_signs(k)[1:] < 0).sum(axis=1).min() == 8
    chances, half = np.array([0.1, 0.2, 0.3, 0.4]), np.array([True, True, False, False])
    assert reweighted(chances, half) == pytest.approx([0.2, 0.4, 0.3 * 4 / 7, 0.4 * 4 / 7])
    assert reweighted(chances, half) + reweighted(chances, ~half) == pytest.approx(2 * chances)


def test_three_bricks_samples_from_the_model_and_holds_few_bits(load):
    step, law = load(algorithm="ThreeBricks").start([7] * 1500), torch.tensor([0.6, 0.3, 0.1]).double()
    marked = step(torch.arange(1500)[:, None], torch.arange(3).expand(1500, 3), law.log().expand(1500, 3))
    assert marked.exp().mean(dim=0).tolist() == pytest.approx(law.tolist(), abs=0.04)
    with pytest.raises(ConfigError, match="0 to 15"):
        load({"payload_bits": 16}, algorithm="ThreeBricks")


def test_synthid_among_the_tokens_left_equals_transformers_own(load):
    watermark, generator = load(algorithm="SynthIDText"), torch.Generator().manual_seed(0)
    ours, theirs = (
        watermark.make_watermarking_config().construct_processor(),
        SynthIDTextWatermarkLogitsProcessor(**watermark.options),
    )
    ids = torch.randint(300, (2, 8), generator=generator)
    for length in range(1, 8):
        scores = torch.randn(2, 300, generator=generator)
        scores[scores < 1] = -torch.inf
        torch.testing.assert_close(*(each(ids[:, :length], scores).softmax(1) for each in (ours, theirs)))


def test_the_odds_equal_a_sum_over_all_payloads():
    ratios = np.random.default_rng(0).normal(2, 2, (2, 4))
    every = np.exp(ratios[0][:, None] + ratios[1])
    assert payload_odds(ratios) == pytest.approx(math.log(every.max() / (every.sum() - every.max() + 16)))


def test_abstention_names_as_much_as_the_allowed_errors_permit():
    cases = [(9, 1), (7, 2), (6, 1), (5, None), (4, 1)]
    results = [{"payload_odds": odds, "best_payload": 1, "embedded_payload": true} for odds, true in cases]
    for allowed, named in ((0, 1), (1, 3), (2, 5)):
        sure = abstention.abstaining(results, abstention.tuned_threshold(results, allowed))
        assert [each["payload"] for each in sure] == [1] * named + [None] * (5 - named)


def test_loops_show_beside_perplexity_and_texts_may_share_phrases():
    texts = [[1, 2, 3, 4, 5, 6, 7], [1, 2, 3, 4, 5, 6, 7], [9] * 7, [8] * 3]
    about = about_texts([Generation("", "", None, ids, None, 0.0) for ids in texts])
    assert (about["distinct_4-grams"], about["length"], about["perplexity"]) == (9 / 12, 6, 1)
