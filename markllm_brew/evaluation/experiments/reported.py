"""Figures that the paper reports for OPT-1.3B on C4, as (TPR, FPR). They are the paper's, not measured here."""

# Its table "Detection performance without attacks", 200 tokens, by delta.
NAIVE = {1.5: (0.950, 0.504), 2.0: (0.997, 0.504), 3.0: (1.0, 0.499), 6.0: (1.0, 0.518), "hard": (1.0, 0.475)}
NO_ATTACK = {1.5: (0.906, 0.013), 2.0: (0.977, 0.011), 3.0: (0.987, 0.013), 6.0: (1.0, 0.011), "hard": (0.982, 0.013)}

# Its table of BCH configurations, delta 3, by (n, kind of synonym, percent).
CODES = {
    (15, "shorter", 5): (1.0, 0.955),
    (15, "shorter", 10): (1.0, 0.930),
    (15, "longer", 5): (0.990, 0.945),
    (15, "longer", 10): (1.0, 0.930),
    (31, "shorter", 5): (1.0, 0.090),
    (31, "shorter", 10): (1.0, 0.105),
    (31, "longer", 5): (0.930, 0.085),
    (31, "longer", 10): (0.710, 0.110),
    (63, "shorter", 5): (1.0, 0.0),
    (63, "shorter", 10): (1.0, 0.0),
    (63, "longer", 5): (0.710, 0.0),
    (63, "longer", 10): (0.305, 0.005),
}

# Its "Full Results on OPT-1.3B", delta 3, by (kind of synonym, percent, tokens).
SYNONYMS = {
    ("same", 5, 200): (0.805, 0.0),
    ("same", 10, 200): (0.760, 0.0),
    ("same", 5, 500): (0.900, 0.025),
    ("same", 10, 500): (0.765, 0.040),
    **{(kind, percent, 200): figures for (n, kind, percent), figures in CODES.items() if n == 31},
    ("shorter", 5, 500): (1.0, 0.260),
    ("shorter", 10, 500): (1.0, 0.280),
    ("longer", 5, 500): (0.945, 0.250),
    ("longer", 10, 500): (0.865, 0.260),
}

# Its table of BREW and BREW-t2 after 10% longer synonyms: by delta, for s_max 0, 1, 3 and 5.
SHIFTS = (0, 1, 3, 5)
SWEEP = {
    1.5: ((0.110, 0.025), (0.185, 0.040), (0.195, 0.050), (0.405, 0.085)),
    2.0: ((0.225, 0.020), (0.310, 0.055), (0.380, 0.080), (0.480, 0.115)),
    3.0: ((0.390, 0.010), (0.505, 0.020), (0.645, 0.070), (0.710, 0.110)),
    6.0: ((0.410, 0.005), (0.480, 0.035), (0.730, 0.050), (0.815, 0.110)),
}

# The same table at delta 6 and s_max 5, by (matches required, kind of synonym).
THRESHOLDS = {
    (1, "shorter"): (1.0, 0.125),
    (1, "longer"): (0.815, 0.110),
    (2, "shorter"): (1.0, 0.005),
    (2, "longer"): (0.550, 0.005),
}

# Its ablation at delta 6, by s_max.
DESIGNATED_ONLY = (0.355, 0.005)
SHIFT_ONLY = {1: (0.205, 0.030), 3: (0.540, 0.035), 5: (0.725, 0.140)}
BOTH = {1: (0.500, 0.035), 3: (0.730, 0.050), 5: (0.815, 0.110)}

# Its exact match rates at delta 6, without edits and after 10% synonyms.
EXACT_MATCH = (0.990, 0.985)
