"""Digit masks: a text with a 9 for every digit. A million cells have only a few, each classified once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

_NINES = str.maketrans("012345678", "999999999")


def mask_of(text: str) -> str:
    return text.translate(_NINES)


def masks_of(texts: Sequence[str] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which mask each text has, and the distinct masks."""
    masks = mask_of("\0".join(texts)).split("\0") if len(texts) else []
    if len(masks) > len(texts):  # some hold a NUL
        masks = [mask_of(text).replace("\0", "\ufffd") for text in texts]
    return pd.factorize(np.array(masks, object))


def is_mostly_digits(text: str) -> bool:
    """Whether a text that reads as nothing is more likely damaged data than a title or a note."""
    return mask_of(text).count("9") > sum(map(str.isalpha, text))
