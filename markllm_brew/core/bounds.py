"""The paper's theory as plain functions. `q` is the alphabet size; the watermark itself is binary."""

import math

from scipy.special import bdtr, bdtrc, expit, logit, rel_entr, xlogy


def ball_volume(n: int, t: int, q: int = 2) -> int:
    """V_q(n, t): the number of words within t errors of a given one."""
    return sum(math.comb(n, errors) * (q - 1) ** errors for errors in range(t + 1))


def designated_rate(n: int, t: int, q: int = 2) -> float:
    """p0: the chance that a uniform block lies in the ball of one designated codeword."""
    return ball_volume(n, t, q) / q**n


def any_codeword_rate(n: int, k: int, t: int, q: int = 2) -> float:
    """The chance that a uniform block decodes at all. The q**k balls are disjoint, so their chances add."""
    return ball_volume(n, t, q) / q ** (n - k)


def shift_bound(rate: float, max_shift: int) -> float:
    """Union bound on a match at any of the 2 * max_shift + 1 offsets."""
    return min(1.0, (2 * max_shift + 1) * rate)


def shift_rate(rate: float, max_shift: int) -> float:
    """The chance of a match at any offset, were the offsets independent."""
    return 1.0 if rate >= 1 else -math.expm1((2 * max_shift + 1) * math.log1p(-rate))


def entropy(x: float, q: int = 2) -> float:
    """H_q(x), the q-ary entropy."""
    return float(x * math.log(q - 1) - xlogy(x, x) - xlogy(1 - x, 1 - x)) / math.log(q)


def entropy_bound(n: int, t: int, q: int = 2) -> float:
    """Bound on p0 from V_q(n, t) <= q**(n H_q(t/n)), which holds for t/n <= 1 - 1/q."""
    return 1.0 if t / n > 1 - 1 / q else float(q ** (-n * (1 - entropy(t / n, q))))


def divergence(a: float, b: float) -> float:
    """D(a || b) between two Bernoulli distributions, in nats."""
    return float(rel_entr(a, b) + rel_entr(1 - a, 1 - b))


def aggregate_bound(blocks: int, ratio: float, rate: float) -> float:
    """Chernoff bound on a share `ratio` of independent blocks matching. It says nothing unless ratio > rate."""
    return math.exp(-blocks * divergence(ratio, rate)) if ratio > rate else 1.0


def blind_bound(blocks: int, ratio: float, rate: float, k: int, q: int = 2) -> float:
    """`aggregate_bound` for a detector that first picks the best of q**k payloads: a union over them."""
    return min(1.0, q**k * aggregate_bound(blocks, ratio, rate))


def match_tail(blocks: int, matches: int, rate: float) -> float:
    """The exact chance that at least `matches` independent blocks match."""
    if matches > blocks:
        return 0.0
    return 1.0 if matches <= 0 else float(bdtrc(matches - 1, blocks, rate))


def embedding_error(delta: float, green_mass: float = 0.5) -> float:
    """p_emb: the chance of a wrong symbol, since the bias adds delta to the log-odds of the favoured list.

    Balanced q-ary lists have `green_mass` 1/q.
    """
    return float(expit(-(logit(green_mass) + delta)))


def delta_for_error(error: float, green_mass: float = 0.5) -> float:
    """The smallest delta whose `embedding_error` is at most `error`."""
    return float(-logit(error) - logit(green_mass))


def block_success(n: int, t: int, error: float) -> float:
    """p1: the chance that a block with independent symbol errors has at most t of them."""
    return float(bdtr(t, n, error))


def miss_bound(blocks: int, ratio: float, success: float) -> float:
    """Chernoff bound on fewer than a share `ratio` of marked blocks matching. It needs ratio < success."""
    return math.exp(-blocks * divergence(ratio, success)) if ratio < success else 1.0
