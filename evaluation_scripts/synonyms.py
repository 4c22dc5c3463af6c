"""Three kinds of synonym, at two rates and two lengths. Takes the options of `markllm-brew compare`."""

from markllm_brew.cli.scripts import experiment

if __name__ == "__main__":
    experiment("synonyms")
