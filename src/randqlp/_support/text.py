"""Showing text that came from a user."""


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that a terminal cannot act on them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
