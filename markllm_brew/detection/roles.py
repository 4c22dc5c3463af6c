"""Each token's role in its word or sentence. It comes from the text alone, so priors may depend on it."""

from enum import IntEnum

import numpy as np

from markllm_brew.detection.compiled import kernel


class Role(IntEnum):
    SHORT_WORD = 0  # a whole word of up to three letters
    WORD = 1  # a longer whole word, or a sign that opens one
    WORD_HEAD = 2  # the first token of a word that has several
    WORD_TAIL = 3  # its later tokens
    NAME = 4  # a capital in mid-sentence: a name, or what is left of a sentence's start
    NAME_TAIL = 5  # the later tokens of a capitalised word
    SENTENCE_START = 6  # a capital after ". " and the like, where a line break may have stood
    HEADLESS_SENTENCE = 7  # no capital after ". ", as when the first word was deleted
    GLUED_WORD = 8  # letters right after a line break or a sign
    SIGN = 9  # punctuation and digits
    BLANK = 10  # nothing but white space


_SPACE, _STOP, _OTHER, _LETTER, _CAPITAL = range(5)
_LAST_CLASSIFIED = 0x3100  # past the CJK punctuation; everything later counts as a letter


def _classify(char: str) -> int:
    if char.isalpha():
        return _CAPITAL if char.isupper() else _LETTER
    return _SPACE if char.isspace() else _STOP if char in ".!?:\u3002" else _OTHER


_CLASSES = np.array([*(_classify(chr(point)) for point in range(_LAST_CLASSIFIED)), _LETTER], np.uint8)


def token_roles(text: str, spans: np.ndarray) -> np.ndarray:
    """uint8[T] from each token's [start, end) in `text`."""
    code_points = np.frombuffer(f" {text}  ".encode("utf-32-le"), np.uint32)
    return _roles(_CLASSES[np.minimum(code_points, _LAST_CLASSIFIED)], spans[:, 1].copy())


@kernel
def _roles(classes: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`classes[i + 1]` is character i's. A token runs from the end of the one before, to include its space."""
    roles = np.empty(len(ends), np.uint8)
    in_name = False
    for token in range(len(ends)):
        start, end = ends[token - 1] if token else 0, ends[token]
        before, last, following = classes[start], classes[end], classes[end + 1]
        has_space = classes[start + 1] == _SPACE
        first = classes[start + 1 + has_space]
        is_tail = not has_space and before >= _LETTER and last >= _LETTER
        in_name = in_name if is_tail else first == _CAPITAL
        if last == _SPACE:
            role = Role.BLANK
        elif is_tail:
            role = Role.NAME_TAIL if in_name else Role.WORD_TAIL
        elif not has_space and token:
            role = Role.GLUED_WORD if last >= _LETTER else Role.SIGN
        elif before == _STOP:
            role = Role.HEADLESS_SENTENCE if first == _LETTER else Role.SENTENCE_START
        elif in_name:
            role = Role.NAME
        elif last >= _LETTER and following >= _LETTER:
            role = Role.WORD_HEAD
        else:
            role = Role.SHORT_WORD if end - start <= 4 and last >= _LETTER else Role.WORD
        roles[token] = role.value
    return roles
