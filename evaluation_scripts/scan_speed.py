"""Texts a second for a corpus scan."""

from markllm_brew.cli.scripts import scan_speed

if __name__ == "__main__":
    scan_speed()
