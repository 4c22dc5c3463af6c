"""The paper's two baselines as MarkLLM watermarks, written from their published descriptions."""
