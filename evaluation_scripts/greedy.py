"""Exact recovery from greedy decoding, in block and in context placement."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("greedy")
