"""Text for a terminal."""

import sys


def say(kind: str, message: object) -> None:
    """Write to standard error, with no control character that a terminal would act on."""
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
