"""Refuse a comma in a `.mon` file that may stand within a number. To PSS/E, every comma parts two words."""

from __future__ import annotations

import re

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.contingencies.psse_lookup import PsseLookup
from pandapower_scopf.formats.contingencies.psse_text import strip_names_and_comment
from pandapower_scopf.formats.messages import quoted

RATINGS = re.compile(r"\bratings?\b(.*)", re.IGNORECASE)
# Four digits after a comma are no thousands, and hardly decimals, unless the comma is in the first rating.
COMMA_IN_RATING = re.compile(r"^\W*\d+,\d+|(?<![\d.])\d+,\d{1,3}(?!\d)")
VOLTAGE = re.compile(r"\W*(?:monitor\W+)?voltage\b", re.IGNORECASE)
# After a word that takes two numbers, a comma can only part them.
RANGE = re.compile(r"\b(?:areas|zones|owners|busrange|kvrange|(?<!all )buses) \d+,\d+(?![\d.])", re.IGNORECASE)
COMMA_IN_VOLTAGE_RECORD = re.compile(r"(?<![\w.])\d+,\d+(?![\d.])")
THOUSANDS = re.compile(r"(?<![\w.,])[1-9]\d{0,2},\d{3}(?![\d.])")


def check_commas(line: str, lookup: PsseLookup) -> None:
    """Raise an `InputError` if the line has a rating, a voltage or a bus number that a comma may have split."""
    text = " ".join(strip_names_and_comment(line).split())
    if ratings := RATINGS.search(text):
        if found := COMMA_IN_RATING.search(ratings[1]):
            raise InputError(f"{quoted(found[0].strip())} may be one rating or two. Write a number without a comma.")
    elif VOLTAGE.match(text):
        if found := COMMA_IN_VOLTAGE_RECORD.search(RANGE.sub(" ", text)):
            raise InputError(
                f"{quoted(found[0])} may be one number or two. Write a number without a comma. "
                "A voltage is in pu, written like 0.95, and not percent."
            )
    elif " " in text:  # else commas part all of the words, as in 1,201,1
        for number in THOUSANDS.findall(RANGE.sub(" ", text)):
            if lookup.has_bus_number(number.replace(",", "")):
                raise InputError(f"{quoted(number)} may be one bus or two. Write a number without a comma.")
