"""BREW's speed beside KGW, and how detection scales with length."""

from markllm_brew.cli.scripts import speed

if __name__ == "__main__":
    speed()
