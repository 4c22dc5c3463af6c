"""The compiled recursions over (token, stream position, lane).

A lane is one value of a block's symbol. Token t is looked at in a band of positions `low[t] + w`, and a cell holds
the weight of the paths whose last matched position it is. `observed[t, w]` is the sign of the codeword bit that the
token gives there, and `signs[position % n, lane]` the sign that the lane expects. With `mix`, the lanes are averaged
between blocks, so that every block may carry another symbol. Positions count from the start of a block.
"""

import math

import numpy as np

from markllm_brew.detection.align.priors import CONTRAST, INSERT, MAX_SKIP
from markllm_brew.detection.compiled import aligned_zeros, inlined, kernel

PAD = MAX_SKIP + 1  # empty rows on both sides of a band, which moves by at most this much a token

# Weights this far below the total are dropped, which is always valid and avoids slow subnormal numbers.
_NEGLIGIBLE = np.float32(1e-25)
_OUT_OF_BEAM = np.float32(1e-9)  # likewise for a whole row
_FIRST_UNIT = -40.0  # also the smallest, so that entering paths stay within a float32
LARGEST_LOG = 500.0
_NOTHING = np.float32(0)
_ONE = np.float32(1)
_STARTS_HERE = INSERT + 1


@inlined
def _advance_row(
    old: np.ndarray,
    new: np.ndarray,
    signs: np.ndarray,
    here: np.uint64,
    place: tuple[np.uint64, np.uint64],
    weights: tuple[np.float32, ...],
    lanes: int,
) -> np.float32:
    """Fills row `here` from the five rows that can lead to it, and returns its sum. Unsigned indices skip a check."""
    there, phase = place
    shared, w0, w1, w2, w3, inserted, lean = weights
    one, two, three, four = there + np.uint64(1), there + np.uint64(2), there + np.uint64(3), there + np.uint64(4)
    total = _NOTHING
    for lane in range(np.uint64(lanes)):
        arriving = shared + w0 * old[three, lane] + w1 * old[two, lane] + w2 * old[one, lane] + w3 * old[there, lane]
        weight = arriving * (_ONE + lean * signs[phase, lane]) + inserted * old[four, lane]
        weight = weight if weight > _NEGLIGIBLE else _NOTHING
        new[here, lane] = weight
        total += weight
    return total


@kernel
def _empty_cells(slots: int, width: int, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    rows = width + 2 * PAD
    return aligned_zeros(slots * rows * lanes).reshape(slots, rows, lanes), np.zeros((slots, rows), np.float32)


@kernel
def _advance(
    cells: np.ndarray,
    totals: np.ndarray,
    slots: tuple[int, int],
    shift: int,
    phase: int,
    observed: np.ndarray,
    signs: np.ndarray,
    mix: bool,
    step: np.ndarray,
    scale: float,
    entry: float,
    entries: np.ndarray,
) -> tuple[float, int]:
    """One token: from slot `slots[0]` of `cells` and its row `totals` to slot `slots[1]`, on a band moved by `shift`.

    Old weights are multiplied by `scale`, and new paths enter row w with `entry * entries[w]`. Returns the sum of
    the new weights and the heaviest row.
    """
    old, new, old_totals, new_totals = cells[slots[0]], cells[slots[1]], totals[slots[0]], totals[slots[1]]
    n, lanes = signs.shape
    per_lane = np.float32(1 / lanes)
    factor, entering = np.float32(scale), np.float32(entry / lanes)
    after0, after1, after2, after3 = step[0] * factor, step[1] * factor, step[2] * factor, step[3] * factor
    inserted, contrast = step[INSERT] * factor, step[CONTRAST]
    total, heaviest, heaviest_row = 0.0, _NOTHING, 0
    for row in range(len(observed)):
        same = row + PAD + shift
        w0, w1, w2, w3 = after0, after1, after2, after3
        shared = entering * entries[row]
        nearby = old_totals[same - 4] + old_totals[same - 3] + old_totals[same - 2] + old_totals[same - 1]
        if (nearby + old_totals[same]) * factor + shared * lanes < _OUT_OF_BEAM:
            if new_totals[row + PAD]:
                new[row + PAD], new_totals[row + PAD] = 0, 0
            phase = phase + 1 if phase + 1 < n else 0
            continue
        if mix and phase <= MAX_SKIP:  # the sources that lie in the block before
            shared, w3 = shared + w3 * old_totals[same - 4] * per_lane, _NOTHING
            if phase <= 2:
                shared, w2 = shared + w2 * old_totals[same - 3] * per_lane, _NOTHING
            if phase <= 1:
                shared, w1 = shared + w1 * old_totals[same - 2] * per_lane, _NOTHING
            if phase == 0:
                shared, w0 = shared + w0 * old_totals[same - 1] * per_lane, _NOTHING
        lean = contrast * np.float32(observed[row])
        here, place = np.uint64(row + PAD), (np.uint64(same - PAD), np.uint64(phase))
        weights = (shared, w0, w1, w2, w3, inserted, lean)
        # The usual lane counts are spelled out, so that the compiler unrolls their loops.
        if lanes == 64:
            row_total = _advance_row(old, new, signs, here, place, weights, 64)
        elif lanes == 1:
            row_total = _advance_row(old, new, signs, here, place, weights, 1)
        else:
            row_total = _advance_row(old, new, signs, here, place, weights, lanes)
        new_totals[here] = row_total
        total += float(row_total)
        if row_total > heaviest:
            heaviest, heaviest_row = row_total, row
        phase = phase + 1 if phase + 1 < n else 0
    return total, heaviest_row


@kernel
def forward(
    observed: np.ndarray,
    low: np.ndarray,
    signs: np.ndarray,
    mix: bool,
    roles: np.ndarray,
    steps: np.ndarray,
    text_starts: np.ndarray,
    stream_starts: np.ndarray,
    ends: np.ndarray,
    slots: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sum over all paths in a band.

    Returns the log evidence of each lane (their sum is the whole). Then for each token t the log of the unit of its
    cells, and those cells and their row totals in slot `(t + 1) % slots`.
    """
    tokens, width = observed.shape
    n, lanes = signs.shape
    cells, totals = _empty_cells(slots, width, lanes)
    units = np.empty(tokens)
    ended, ended_unit = np.zeros(lanes), -np.inf
    column = np.empty(lanes, np.float32)
    unit, scale = _FIRST_UNIT, 0.0  # a cell stands for its value times exp(unit)
    for token in range(tokens):
        units[token], entry = unit, text_starts[token] * math.exp(-unit)
        total, _ = _advance(
            cells,
            totals,
            (token % slots, (token + 1) % slots),
            low[token] - low[max(token - 1, 0)],
            low[token] % n,
            observed[token],
            signs,
            mix,
            steps[roles[token]],
            scale,
            entry,
            stream_starts[low[token] : low[token] + width],
        )
        if ends[token]:
            if unit > ended_unit:
                ended *= math.exp(ended_unit - unit)
                ended_unit = unit
            column[:] = 0
            slot = (token + 1) % slots
            for row in range(PAD, PAD + width):
                if totals[slot, row]:
                    for lane in range(np.uint64(lanes)):
                        column[lane] += cells[slot, row, lane]
            share = ends[token] * math.exp(unit - ended_unit)
            for lane in range(lanes):
                ended[lane] += share * column[lane]
        total = max(total, float(_NEGLIGIBLE), math.exp(_FIRST_UNIT - unit))
        unit += math.log(total)
        scale = (1 - ends[token]) / total
    return np.log(ended) + ended_unit, units, cells, totals


@kernel
def observe(bits: np.ndarray, offsets: np.ndarray, low: np.ndarray, width: int) -> np.ndarray:
    """The band int8[T, width], from token bits [T, blocks] and offsets [blocks, n]."""
    observed = np.empty((len(low), width), np.int8)
    for token in range(len(low)):
        _observe_row(bits[token], offsets, low[token], observed[token])
    return observed


@kernel
def _observe_row(bits: np.ndarray, offsets: np.ndarray, low: int, row: np.ndarray) -> None:
    n = offsets.shape[1]
    block, phase, done = low // n, low % n, 0
    while done < len(row):
        count = min(n - phase, len(row) - done)
        source, target, bit = offsets[block, phase:], row[done:], bits[block]
        for index in range(np.uint64(count)):
            target[index] = 1 - 2 * np.int8(source[index] ^ bit)
        block, phase, done = block + 1, 0, done + count


@kernel
def follow(
    bits: np.ndarray,
    offsets: np.ndarray,
    position: int,
    width: int,
    signs: np.ndarray,
    mix: bool,
    roles: np.ndarray,
    steps: np.ndarray,
    drop: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Follows the paths that match the first token near `position`, on a band that drifts after the heaviest row.

    Returns each token's log weight and likeliest position, until the weight has fallen `drop` below its peak or the
    stream ends.
    """
    n, lanes = signs.shape
    cells, totals = _empty_cells(2, width, lanes)
    observed = np.empty(width, np.int8)
    log_weight, positions = np.empty(len(bits)), np.empty(len(bits), np.int64)
    highest = offsets.size - width
    low, shift = min(max(position - width // 2, 0), highest), 0
    entries = np.zeros(width, np.float32)
    entries[max(position - low - 1, 0) : position - low + 2] = 1 / 3
    unit, scale, peak = 0.0, 0.0, 0.0
    for token in range(len(bits)):
        _observe_row(bits[token], offsets, low, observed)
        slots, entry = (token % 2, (token + 1) % 2), 0.0 if token else 1.0
        step = steps[roles[token]]
        total, row = _advance(cells, totals, slots, shift, low % n, observed, signs, mix, step, scale, entry, entries)
        total = max(total, float(_NEGLIGIBLE))
        unit, scale = unit + math.log(total), 1 / total
        log_weight[token], positions[token], peak = unit, low + row, max(peak, unit)
        if unit < peak - drop:
            return log_weight[: token + 1], positions[: token + 1]
        shift = min(0 if row < width // 2 - 1 else 2 if row > width // 2 + 1 else 1, highest - low)
        low += shift
    return log_weight, positions


@kernel
def best_path(
    agreement: np.ndarray,
    low: np.ndarray,
    roles: np.ndarray,
    steps: np.ndarray,
    text_starts: np.ndarray,
    stream_starts: np.ndarray,
    ends_text: bool,
    end_chance: float,
) -> np.ndarray:
    """The heaviest single path through a band of signs (+1 agrees): each token's position, or -1 for none."""
    tokens, width = agreement.shape
    old, new = np.zeros(width + 2 * PAD), np.zeros(width + 2 * PAD)
    moves = np.empty((tokens, width), np.int8)
    unit, best, best_token, best_row = 0.0, -np.inf, 0, 0
    for token in range(tokens):
        step, shift = steps[roles[token]], low[token] - low[max(token - 1, 0)]
        entry, top, top_row = text_starts[token] * math.exp(-unit), 1e-300, 0
        for row in range(width):
            same = row + PAD + shift
            weight, move = entry * stream_starts[low[token] + row], _STARTS_HERE
            for skip in range(MAX_SKIP + 1):
                if step[skip] * old[same - 1 - skip] > weight:
                    weight, move = step[skip] * old[same - 1 - skip], skip
            weight *= 1 + step[CONTRAST] * agreement[token, row]
            if step[INSERT] * old[same] > weight:
                weight, move = step[INSERT] * old[same], INSERT
            new[row + PAD], moves[token, row] = weight, move
            if weight > top:
                top, top_row = weight, row
        unit += math.log(top)
        for row in range(PAD, PAD + width):
            old[row] = new[row] / top
        ending = unit + (0.0 if ends_text and token == tokens - 1 else math.log(end_chance))
        if ending > best:
            best, best_token, best_row = ending, token, top_row
    positions = np.full(tokens, -1, np.int64)
    position = low[best_token] + best_row
    for token in range(best_token, -1, -1):
        move = moves[token, position - low[token]]
        if move != INSERT:
            positions[token] = position
            position -= 1 + move
        if move == _STARTS_HERE:
            break
    return positions


@kernel
def symbol_weights(
    cells: np.ndarray,
    log_before: np.ndarray,
    later: np.ndarray,
    log_later: np.ndarray,
    low: np.ndarray,
    n: int,
    roles: np.ndarray,
    steps: np.ndarray,
    ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weight of the paths that leave each block, or end in it, by the lane they were in: [blocks, lanes].

    `cells[t]` holds the paths up to token t and `later[t, w]` those from token t on whose first position is row w,
    in units of exp(log_before[t]) and exp(log_later[t]). Also returns the weight that ends in each block.
    """
    tokens, width = later.shape
    blocks = (low[-1] + width) // n + 1
    weights, ended = np.zeros((blocks, cells.shape[2])), np.zeros(blocks)
    for token in range(tokens):
        ending = ends[token] * math.exp(min(log_before[token], LARGEST_LOG))
        going_on = math.exp(min(log_before[token] + log_later[token + 1], LARGEST_LOG)) if token + 1 < tokens else 0.0
        for row in range(width):
            block, phase = divmod(low[token] + row, n)
            share = ending
            if going_on:
                for skip in range(n - 1 - phase, MAX_SKIP + 1):
                    target = low[token] + row + 1 + skip - low[token + 1]
                    if 0 <= target < width:
                        share += going_on * steps[roles[token + 1], skip] * later[token + 1, target]
            if share:
                total = _NOTHING
                for lane in range(np.uint64(cells.shape[2])):
                    weights[block, lane] += share * cells[token, row + PAD, lane]
                    total += cells[token, row + PAD, lane]
                ended[block] += ending * total
    return weights, ended
