"""WeaveMark (Park et al. 2026): each token votes on ten bits of a block code, through ten unbiased reweightings."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch

from markllm_brew.errors import ConfigError
from markllm_brew.evaluation.baselines.base import join_digits, payload_odds, split_digits
from markllm_brew.evaluation.baselines.sampled import SampledConfig, SampledWatermark, Step

# payload bits: message bits of a block. The paper stops at two blocks.
BLOCKS = {12: 12, 16: 16, 24: 12, 32: 16, 48: 16, 64: 16}
_LAYERS, _CONTEXT = 10, 2
_GOLAY = 0b101011100011
# Of each layer's vote: a line fitted to the tuning prompts under another key, whole, halved, with synonyms and
# translated. Later layers have less entropy left, so their votes weigh less.
_AGREEMENTS = np.linspace(0.68, 0.56, _LAYERS)
_WEIGHTS = np.log(_AGREEMENTS / (1 - _AGREEMENTS)) / 2
_DRIFT = float(np.log(4 * _AGREEMENTS * (1 - _AGREEMENTS)).sum() / 2)  # of a token's log ratio, whatever its votes


class WeaveMarkConfig(SampledConfig):
    algorithm_name = "WeaveMark"
    # Without presence layers the score is that of the best codeword, and the threshold must pay for choosing it.
    extra_defaults = {"payload_bits": 32, "presence_layers": 0, "z_threshold": None}


@cache
def codeword_signs(k: int) -> np.ndarray:
    """float32[2**k, n] of 1 for bit 0 and -1 for bit 1: Golay (24,12), or Reed-Muller (32,16)."""
    if k == 12:
        rows = [[_GOLAY << shift >> place & 1 for place in range(23)] + [1] for shift in range(12)]
    else:
        monomials = (chosen for degree in range(3) for chosen in itertools.combinations(range(5), degree))
        rows = [[int(all(point >> bit & 1 for bit in chosen)) for point in range(32)] for chosen in monomials]
    messages = np.arange(1 << k)[:, None] >> np.arange(k) & 1
    return (1 - 2 * (messages @ np.array(rows) % 2)).astype(np.float32)


class WeaveMark(SampledWatermark):
    config_class = WeaveMarkConfig

    def prepare(self) -> None:
        bits, self._extra = self.config.payload_bits, self.config.values["presence_layers"]
        if bits not in BLOCKS:
            raise ConfigError(f"WeaveMark's payload_bits must be one of {list(BLOCKS)}, not {bits!r}")
        if self._extra not in range(_LAYERS + 1):
            raise ConfigError(f"presence_layers must be from 0 to {_LAYERS}, not {self._extra!r}")
        self._k, self._blocks = BLOCKS[bits], bits // BLOCKS[bits]
        self._signs = codeword_signs(self._k)
        self._positions = self._blocks * self._signs.shape[1]
        layers = range(self._extra + _LAYERS)
        self._halves = np.stack([self.keys.partition(b"weave-half", n, self.config.vocab_size) for n in layers], axis=1)
        self._threshold = self.config.values["z_threshold"]
        if self._threshold is None:
            self._threshold = 4.0 if self._extra else math.sqrt(2 * bits * math.log(2) + 3.5**2)

    def _draw(self, context: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The code positions of the payload's layers, and every layer's mask bit. The presence layers come first."""
        rng = self.random_for(b"weave", context)
        return rng.permutation(self._positions)[:_LAYERS], rng.integers(2, size=self._extra + _LAYERS)

    def start(self, payloads: list[int]) -> Step:
        words = [(self._signs[split_digits(each, self._blocks, self._k)] < 0).ravel() for each in payloads]
        seen: list[set[tuple[int, ...]]] = [set() for _ in payloads]

        def step(input_ids: torch.Tensor, tokens: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
            chances = logits.softmax(dim=1).numpy()
            for row, context in enumerate(map(tuple, input_ids[:, -_CONTEXT:].tolist())):
                if context not in seen[row]:
                    seen[row].add(context)
                    positions, wanted = self._draw(context)
                    wanted[self._extra :] ^= words[row][positions]
                    for favoured in (self._halves.take(tokens[row].numpy(), axis=0, mode="wrap") == wanted).T:
                        chances[row] = reweighted(chances[row], favoured)
            return torch.from_numpy(chances).log()

        return step

    def read(self, ids: list[int]) -> dict[str, Any]:
        # Only a context's first use was marked.
        firsts = {tuple(ids[at - _CONTEXT : at]): ids[at] for at in range(len(ids) - 1, _CONTEXT - 1, -1)}
        margins, presence = np.zeros(self._positions, np.float32), 0
        for context, token in firsts.items():
            positions, masks = self._draw(context)
            votes = 1 - 2 * (self._halves[token % len(self._halves)] ^ masks)
            margins[positions] += votes[self._extra :] * _WEIGHTS
            presence += int(votes[: self._extra].sum())
        fits = margins.reshape(self._blocks, -1) @ self._signs.T
        lead = presence if self._extra else float(fits.max(axis=1).sum())
        score = lead / math.sqrt(max(len(firsts), 1) * (self._extra or float(_WEIGHTS @ _WEIGHTS)))
        return {
            "is_watermarked": score > self._threshold,
            "score": score,
            "best_payload": join_digits(fits.argmax(axis=1).tolist(), self._k),
            "payload_odds": payload_odds(fits + len(firsts) * _DRIFT / self._blocks),
        }


def reweighted(chances: np.ndarray, favoured: np.ndarray) -> np.ndarray:
    """Moves min(a, 1 - a) to the favoured half, whose mass is a. Over the two halves it averages to no change."""
    inside, outside = chances[favoured].sum(), chances[~favoured].sum()
    moved = min(inside, outside)
    return chances * np.where(favoured, 1 + moved / inside, 1 - moved / outside) if moved else chances
