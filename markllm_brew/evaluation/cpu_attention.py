"""Faster one-token attention for Llama-type models on a CPU, where torch's fused kernel dominates a batched step."""

from typing import Any

import torch

_NAME = "markllm_brew_cpu"


def use_fast_cpu_attention(model: Any) -> None:
    if model.device.type != "cpu" or model.config.model_type != "llama":
        return
    if not hasattr(model, "set_attn_implementation"):  # older transformers
        return
    from transformers import AttentionInterface, AttentionMaskInterface
    from transformers.masking_utils import sdpa_mask

    AttentionInterface.register(_NAME, _attend)
    AttentionMaskInterface.register(_NAME, sdpa_mask)
    model.set_attn_implementation(_NAME)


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
