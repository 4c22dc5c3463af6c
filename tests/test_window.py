"""The paper's rules."""

import numpy as np
import pytest

from markllm_brew import Detector
from markllm_brew.config import check_settings
from markllm_brew.detector import token_detector

pytestmark = pytest.mark.filterwarnings("ignore:.*replaces max_fpr")


def flagged_share(config, *, claim, keys=30, texts=100):
    rng, flags = np.random.default_rng(0), []
    for key in range(keys):
        detector = token_detector(check_settings({"detector": "window", "hash_key": key, **config}), 500)
        flags += [detector.detect(rng.integers(500, size=200), None, claim).is_watermarked for _ in range(texts)]
    return np.mean(flags)


@pytest.mark.parametrize(
    ("config", "claim", "low", "high"),
    [
        ({"min_matches": 1, "max_shift": 0}, 5, 0.005, 0.016),
        ({"min_matches": 1}, 5, 0.08, 0.115),
        ({"min_matches": 1}, None, 0.99, 1),
        ({"min_matches": 2}, None, 0.012, 0.032),
        ({"min_matches": 1, "max_shift": 0, "detector": "any_codeword"}, None, 0.46, 0.52),
    ],
)
def test_false_positive_rates_of_the_papers_rules(config, claim, low, high):
    assert low <= flagged_share(config, claim=claim) <= high


def test_the_rule_warns_of_its_rate(tokenizer):
    with pytest.warns(UserWarning, match="min_matches replaces max_fpr.* 1 blind and 0.1 with a known payload"):
        Detector({"min_matches": 1}, tokenizer)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"min_matches": 2}, True),
        ({"min_matches": 3}, False),
        ({"match_ratio": 0.33}, True),
        ({"match_ratio": 0.5}, False),
    ],
)
def test_rules_count_matched_blocks(tokenizer, mark, rule, expected):
    text = mark(42, tokens=62, error=0) + mark(0, {"hash_key": "other"}, tokens=131)
    result = Detector(rule, tokenizer).detect(text)
    assert (result["is_watermarked"], result["matched_blocks"], result["total_blocks"]) == (expected, 2, 6)


@pytest.mark.parametrize(("shift", "found"), [(-6, False), (-5, True), (5, True), (6, False)])
def test_offsets_reach_max_shift(tokenizer, mark, shift, found):
    words = mark(42).split()
    text = " " + " ".join(["so"] * shift + words[max(-shift, 0) :])
    assert Detector({"detector": "window"}, tokenizer).detect(text)["is_watermarked"] == found


@pytest.mark.parametrize(("scramble", "low", "high"), [(True, 0.003, 0.018), (False, 0.07, 0.11)])
def test_the_p_value_holds_for_a_repeated_token_with_or_without_the_pad(scramble, low, high):
    config = {"detector": "window", "max_shift": 0, "scramble": scramble}
    detectors = (token_detector(check_settings(config | {"hash_key": key}), 8) for key in range(1500))
    results = [detector.detect(np.full(200, 3), None, 5) for detector in detectors]
    assert low < np.mean([result.score >= 1 for result in results]) < high
    assert np.mean([result.p_value <= 0.02 for result in results]) <= 0.02
