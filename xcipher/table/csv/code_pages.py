"""Whether text that is not UTF-8 is in the Western code page, cp1252.

The Central European and Turkish pages give some of its bytes to other letters. Those letters stand in other
places in a word: Spanish ñ comes before a vowel, and Polish ń, which is the same byte, never does. So each
reading is charged for every character that is out of place, and cp1252 has to be the cheapest.
"""

import re
from collections.abc import Sequence

LATIN_PAGES = ("cp1252", "cp1250", "cp1254")
# Patterns for the characters that are in place. V is a vowel, C a consonant and L any letter.
_V = "[aeiouyáàâäãåąăéèêëęěíìîïóòôöõőúùûüůűý]"
_C = "[bcdfghjklmnpqrstvwxzçčćďłńňřśšťźżž]"
_L = r"[^\W\d_]"
_IN_WORD = rf"(?:(?={_L}?[a-z])|(?<=[a-z].)|(?<=[a-z]{_L}.))"
_BY_VOWEL = rf"(?:(?={_V})|(?<={_V}.))"
_SYMBOLS = [
    r"[€…’–—\xa0°±µ·×´]",
    rf"(?<!{_L})[‘“”•™§©«®»„]|[‘“”•™§©«®»](?!{_L})",
    rf"(?<!{_L})(?:[£¥¢¼½¾÷‰†‡¶](?!{_L})|£(?=m|k|bn)|[¿¡](?=(?-i:[A-ZÁÉÍÓÚ])))",
    rf"(?:²|(?<=[m\d])³|(?<=[n\d.])[ºª])(?!{_L})",
]
_WESTERN = "|".join(
    [
        rf"[áâäçéëíîóôöúüßå]{_IN_WORD}|à|\b[éè]\b",
        rf"(?-i:[šž]|\b[ŠŽ]|(?<=[A-Z])[ŠŽ](?![a-z]))(?:{_BY_VOWEL}|(?=[klnptv]))",
        rf"ñ(?={_V})|ã(?=[oe]|s?\b)|õ(?=e)",  # Spanish and Portuguese
        rf"(?<!{_V})[øæ](?![aouáíéě])|ø(?=y)",  # Danish and Norwegian
        rf"(?<={_C}|[iu])[èêò](?!{_V})|\b[èê](?={_C})|(?<={_L})[ìù]\b",  # French and Italian
        rf"(?<={_V})ï|û(?=[trl])|œ(?=[uild])",
    ]
)
_CARON_C = rf"č(?={_V})|(?<={_V})č(?=[knlt]|\b)"
_POLISH = rf"[óśźż]{_IN_WORD}|[ćł]{_BY_VOWEL}|ść|(?<={_V})ń(?!{_V})|(?<={_C}|i)[ąę](?=[bcdgkptzśćżźł]|s\w|\b)"
_CZECH_AND_SLOVAK = (
    rf"[áäéíóôúýšžľť]{_IN_WORD}|{_CARON_C}|(?<![cgjlnrs])ř(?=[aeiouáéíěů])|(?<={_V})[řň]"
    rf"|(?<=[bdfmnptv])ě|(?<={_C})ů|ď(?=[aáouk]|\b)"
)
_RIVALS = [
    ("cp1250", _POLISH),
    ("cp1250", _CZECH_AND_SLOVAK),
    ("cp1250", rf"[šžđ]|{_CARON_C}|ć{_BY_VOWEL}"),  # Croatian and Slovene
    ("cp1250", rf"[áéíóöúü]|ő(?!e)|(?<!{_V})ű"),  # Hungarian
    ("cp1250", rf"[âî]|[şţ](?:{_BY_VOWEL}|(?=[ct]))|ă(?![oe])"),  # Romanian
    ("cp1254", r"[âçîöûüğş]|(?-i:[ıİ])"),  # Turkish
]


def is_western(words: Sequence[bytes]) -> bool:
    """`words` are the distinct ones that are not ASCII."""
    data = b" ".join(words)
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        return False
    cost = _out_of_place(text, _WESTERN)
    if 10 * cost > _not_ascii(text):
        return False
    readings = ((data.decode(page, errors="replace"), usual) for page, usual in _RIVALS)
    return all(other == text or _out_of_place(other, usual) > cost for other, usual in readings)


def most_doubtful(words: Sequence[bytes]) -> bytes:
    """The word that best shows whether cp1252 is right."""

    def doubt(word: bytes) -> tuple[bool, int]:
        readings = [word.decode(page, errors="replace") for page in LATIN_PAGES]
        return _out_of_place(readings[0], _WESTERN) > 0, len(set(readings))

    return max(words, key=doubt)


def _out_of_place(text: str, usual: str) -> int:
    in_place = re.findall("|".join([usual, *_SYMBOLS]), text, re.IGNORECASE)
    return _not_ascii(text) - _not_ascii("".join(in_place))


def _not_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", errors="ignore"))
