"""The detectors: token ids in, evidence out."""
