import numpy as np
import pytest
from scipy.stats import binom

from markllm_brew.core import bounds
from markllm_brew.core.bch import bch_code
from markllm_brew.detection.tails import log_weighted_tail

SAMPLES = 200_000


def near(observed, rate, samples=SAMPLES):
    return abs(observed - rate) < 4 * np.sqrt(rate * (1 - rate) / samples)


def test_the_papers_worked_numbers():
    assert bounds.ball_volume(31, 7) == 3_572_224
    assert bounds.designated_rate(31, 7) == pytest.approx(1.6634e-3, rel=1e-4)
    assert bounds.designated_rate(127, 5) == pytest.approx(1.56e-30, rel=1e-2, abs=0)
    assert bounds.any_codeword_rate(31, 6, 7) == pytest.approx(0.106, abs=5e-4)
    assert bounds.shift_rate(bounds.designated_rate(31, 7), 5) == pytest.approx(1.81e-2, abs=5e-5)
    assert [round(bounds.embedding_error(delta), 4) for delta in (2, 2.5, 3)] == [0.1192, 0.0759, 0.0474]


def test_block_success_follows_the_papers_formula_not_its_example():
    assert [round(bounds.block_success(31, 7, error), 3) for error in (0.0759, 0.0859)] == [0.998, 0.996]


def test_block_rates_by_simulation():
    words = np.random.default_rng(0).integers(2, size=(SAMPLES, 31), dtype=np.uint8)
    messages, errors = bch_code(31, 6).decode_all(words)
    assert near((errors >= 0).mean(), bounds.any_codeword_rate(31, 6, 7))
    assert near(((errors >= 0) & (messages == 9)).mean(), bounds.designated_rate(31, 7))


@pytest.mark.parametrize(("q", "n", "t"), [(2, 15, 3), (3, 8, 2), (4, 6, 2)])
def test_q_ary_rates_by_simulation(q, n, t):
    matches = (np.random.default_rng(1).integers(q, size=(SAMPLES, n), dtype=np.uint8) != 0).sum(axis=1) <= t
    rate = bounds.designated_rate(n, t, q)
    assert near(matches.mean(), rate)
    assert rate <= bounds.entropy_bound(n, t, q) < 1
    assert near(matches.reshape(-1, 5).any(axis=1).mean(), bounds.shift_rate(rate, 2), SAMPLES // 5)
    assert bounds.shift_rate(rate, 2) < bounds.shift_bound(rate, 2) == 5 * rate
    assert bounds.any_codeword_rate(n, 2, t, q) == pytest.approx(q**2 * rate)


def test_aggregate_blind_and_miss_bounds_by_simulation():
    rng = np.random.default_rng(2)
    matches = rng.binomial(12, 0.05, (SAMPLES, 4))
    assert near((matches[:, 0] >= 4).mean(), bounds.match_tail(12, 4, 0.05))
    assert (matches[:, 0] >= 4).mean() < bounds.aggregate_bound(12, 1 / 3, 0.05) < 0.02
    assert (matches.max(axis=1) >= 4).mean() < bounds.blind_bound(12, 1 / 3, 0.05, k=2) < 0.08
    decoded, success = rng.binomial(31, 0.2, (SAMPLES, 12)) <= 7, bounds.block_success(31, 7, 0.2)
    assert near(decoded[:, 0].mean(), success)
    assert (decoded.mean(axis=1) < 0.4).mean() < bounds.miss_bound(12, 0.4, success) < 0.1
    assert bounds.aggregate_bound(12, 0.01, 0.05) == bounds.miss_bound(12, 0.9, 0.5) == 1


@pytest.mark.parametrize("mass", [0.5, 0.25])
def test_embedding_error_by_simulation(mass):
    scores = np.log([mass, 1 - mass]) + [2.0, 0] + np.random.default_rng(3).gumbel(size=(SAMPLES, 2))
    assert near(scores.argmax(axis=1).mean(), bounds.embedding_error(2.0, mass))
    assert bounds.delta_for_error(bounds.embedding_error(2.0, mass), mass) == pytest.approx(2.0)


def test_weighted_tail_is_exact_then_an_upper_bound():
    assert log_weighted_tail(np.full(200, 3), np.arange(200) < 130) == pytest.approx(binom.logsf(129, 200, 0.5))
    assert np.exp(log_weighted_tail(np.array([1, 2, 4]), np.array([True, False, True]))) == pytest.approx(3 / 8)
    exact = binom.logsf(1099, 2000, 0.5)
    assert exact < log_weighted_tail(np.full(2000, 3), np.arange(2000) < 1100) < exact + 3
