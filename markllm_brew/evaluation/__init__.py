"""Compares watermarks on MarkLLM's pipelines. Needs the `eval` extra."""
