"""The alignment detector: the text is the keyed stream after flips, insertions and deletions."""
