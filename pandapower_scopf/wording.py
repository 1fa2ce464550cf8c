"""Inflect the words of messages and reports."""


def plural(noun: str, count: int) -> str:
    """Return the noun with an s if there are several."""
    return f"{noun}s" if count > 1 else noun
