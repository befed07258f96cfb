"""Cells that would change the answer unseen: codes for missing values, and numbers in words."""

import re

import numpy as np

from jtail.io.messages import Option, ReadError, Remarks, quoted

_NINES = np.array([10.0**digits - 1 for digits in range(3, 13)])
_REPEATED = np.outer(_NINES[2:] / 9, [7, 8]).ravel()
_HIGH_CODES = np.sort(
    np.r_[_NINES, _REPEATED, _NINES + 0.9, _NINES + 0.99, 32767, 65535, 2**31 - 1, 1e20, 1e30]
)
_SHORT_CODES = np.array([99, 99.9, 99.99])
"""Real values are often these, so they need more against them."""
_LOW_CODES = -np.r_[1, 9, 99, 99.9, 99.99, _HIGH_CODES, 32768]
_FAR = 3
_VERY_FAR = 10
_VAST = re.compile(r"(?i)[mb]il+[ij]?[oóa]|thousand|tausend")


def check_codes(values: np.ndarray, lines: np.ndarray, report: Remarks, may_refuse: bool) -> None:
    """Refuse an extreme such as 999999 that stands far from the rest, and warn of one repeated."""
    for sign, codes in ((1, np.r_[_SHORT_CODES, _HIGH_CODES]), (-1, _LOW_CODES)):
        extreme = values.max() if sign > 0 else values.min()
        if not np.isclose(extreme, codes, rtol=1e-12).any():
            continue
        is_extreme = values == extreme
        if is_extreme.all():
            continue
        count = int(is_extreme.sum())
        others = sign * values[~is_extreme]
        is_large = abs(extreme) > 9
        # −1 and −9 are codes only among values that are all positive.
        is_far = sign * extreme > _FAR * others.max() and (is_large or others.max() < 0)
        is_piled = count > 1 and count > np.count_nonzero(others == others.max())

        line = int(lines[is_extreme.argmax()])
        parts = (
            f"{count} value{'s are' if count > 1 else ' is'} {extreme:.15g} (line {line}), which "
            "may be a code for a missing value; give ",
            Option("missing", float(extreme)),
            " to drop such rows, or ",
            Option("missing", "none"),
            " to keep them",
        )
        is_short = 0 < extreme < 100
        is_clear = not is_short or count > 1 or extreme > _VERY_FAR * others.max()
        if is_far and is_large and is_clear and may_refuse:
            raise ReadError(*parts, line=line)
        if (is_piled and is_large and not is_short) or (is_far and (is_large or count > 1)):
            report.warn(*parts)


def check_labels(labels: list[str], report: Remarks) -> None:
    """Warn of groups whose labels differ only in their letter case, spaces or punctuation."""
    seen: dict[str, str] = {}
    for text in labels:
        twin = seen.setdefault(re.sub(r"(?<=[^\W\d])[\s._-]+", "", text.casefold()), text)
        if twin != text and twin[-1:] != "-" and text[-1:] != "-":  # AA and AA- are two grades.
            cause = (
                f"{quoted(twin)} and {quoted(text)} are two groups; if they are one, mend the file"
            )
            report.warn(cause)
            return


def is_numberlike(text: str) -> bool:
    """Whether text may be a value, such as >5000 or 1.2 million, and not a note."""
    is_note = ":" in text or len(text.split()) > 4 or re.match(r"\(?\d\)|[*©†\[]", text)
    one_number = len(re.findall(r"\d[\d.,' -]*", text)) == 1 or _VAST.search(text)
    return bool(re.fullmatch("#{3,}", text) or (one_number and not is_note))


def may_exceed(text: str, largest: float) -> bool:
    """Whether a cell that is not a number may stand for one above all that are."""
    if not is_numberlike(text) or re.fullmatch(r"#[A-Z/0]+[!?]", text):
        return False
    digits = re.sub(r"\D", "", text)[:300]
    if text[0] in "<≤":
        return float(re.sub(r"\D", "", re.split(r"\.\d\d?\b", text)[0])[:300] or 0) > 10 * largest
    return bool(re.search(r"[^\d\s.,'~*?-]", text)) or float(digits or 0) > largest
