"""Users' text, made safe for a terminal."""


def printable(text: str) -> str:
    r"""With control characters written out, so that a label can neither move the cursor nor pass for another line.

    >>> print(printable("β\x1b[2J\n"))
    β\x1b[2J\n
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)
