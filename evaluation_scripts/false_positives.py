"""The false-positive bound, over many (text, key) pairs."""

from markllm_brew.cli.scripts import false_positives

if __name__ == "__main__":
    false_positives()
