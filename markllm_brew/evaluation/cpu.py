"""Makes batched generation on a CPU about twice as fast, with the same arithmetic."""

from functools import partial
from typing import Any

import torch

_NAME = "markllm_brew_cpu"
_TESTED_ON = ("llama", "gemma3_text")


def _applies_to(model: Any) -> bool:
    is_recent = hasattr(model, "set_attn_implementation")
    return is_recent and model.device.type == "cpu" and model.config.model_type in _TESTED_ON


def cache_options(model: Any, length: int) -> dict[str, Any]:
    """`generate` options for a key-value cache that is allocated once. The usual one is copied at every step."""
    from transformers import cache_utils
    from transformers.generation import utils

    if not _applies_to(model) or not hasattr(cache_utils, "DynamicLayer"):
        return {}

    class ReservedLayer(cache_utils.DynamicLayer):
        _store: torch.Tensor | None = None

        def update(self, keys: Any, values: Any, *_: Any, **__: Any) -> tuple[Any, Any]:
            start = self.get_seq_length()
            if self._store is None:
                super().update(keys, values)
                self._store = keys.new_empty(2, *keys.shape[:2], length, keys.shape[3])
            stop = start + keys.shape[2]
            self._store[0, :, :, start:stop], self._store[1, :, :, start:stop] = keys, values
            self.keys, self.values = self._store[:, :, :, :stop]
            return self.keys, self.values

    layers = [ReservedLayer() for _ in range(model.config.num_hidden_layers)]
    argument = "cache" if "cache" in utils.ALL_CACHE_NAMES else "past_key_values"  # transformers 6 drops the old name
    return {argument: cache_utils.Cache(layers=layers), "cache_implementation": None}


def speed_up(model: Any) -> None:
    """For inference only: replaces one-token attention, and packs float32 weights for oneDNN."""
    use_fast_cpu_attention(model)
    if _applies_to(model) and model.dtype == torch.float32 and torch.backends.mkldnn.is_available():
        for layer in model.modules():
            if isinstance(layer, torch.nn.Linear):
                packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), None)
                layer.forward = partial(_multiply, packed, layer.bias)


def use_fast_cpu_attention(model: Any) -> None:
    if not _applies_to(model):
        return
    from transformers import AttentionInterface, AttentionMaskInterface
    from transformers.masking_utils import sdpa_mask

    AttentionInterface.register(_NAME, _attend)
    AttentionMaskInterface.register(_NAME, sdpa_mask)
    model.set_attn_implementation(_NAME)


def _multiply(packed: Any, bias: Any, inputs: Any) -> Any:
    return torch.ops.mkldnn._linear_pointwise(inputs, packed, bias, "none", [], "")


def _attend(module: Any, query: Any, key: Any, value: Any, mask: Any, *, scaling: float, **options: Any) -> Any:
    """The heads that share a key head become rows of one product, so the cache is never copied."""
    from transformers.integrations.sdpa_attention import sdpa_attention_forward

    batch, heads, length, width = query.shape
    if length > 1:
        return sdpa_attention_forward(module, query, key, value, mask, scaling=scaling, **options)
    scores = (query.reshape(batch, key.shape[1], -1, width) @ key.transpose(2, 3)).float() * scaling
    if mask is not None:
        scores = scores.masked_fill(~mask, -torch.inf) if mask.dtype == torch.bool else scores + mask
    return (scores.softmax(-1).to(value.dtype) @ value).reshape(batch, 1, heads, width), None
