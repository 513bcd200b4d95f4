"""Showing text that someone else chose, file names above all."""

import os
import shlex

_NAMED_ESCAPES = {"\n": r"\n", "\r": r"\r", "\t": r"\t"}


def printable(text: str) -> str:
    r"""One line of valid Unicode that no terminal acts on. A byte that is not UTF-8 shows as `\xff`.

    Applying it twice changes nothing more.
    """
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else _escape(character) for character in text)


def shell_quote(text: str) -> str:
    """A printable word that bash, zsh and ksh read back as exactly `text`."""
    if text.isprintable():
        return shlex.quote(text)
    return "$'" + "".join(map(_quote_character, text)) + "'"


def _escape(character: str) -> str:
    code = ord(character)
    if code < 0x80 or 0xDC80 <= code <= 0xDCFF:  # the second range is how os.fsdecode keeps stray bytes
        return _NAMED_ESCAPES.get(character, f"\\x{code & 0xFF:02x}")
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _quote_character(character: str) -> str:
    if character in "\\'":
        return "\\" + character
    if character.isprintable():
        return character
    return _NAMED_ESCAPES.get(character) or "".join(f"\\{byte:03o}" for byte in os.fsencode(character))
