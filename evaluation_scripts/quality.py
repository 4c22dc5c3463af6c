"""Perplexity, BLEU, BERTScore and log diversity. Takes the options of `markllm-brew compare`."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("quality")
