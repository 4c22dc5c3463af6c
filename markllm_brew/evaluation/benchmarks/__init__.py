"""Speed and false-positive measurements of BREW itself. None of them needs a language model."""
