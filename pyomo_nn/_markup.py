"""A user's text, escaped so that each format shows it as it is."""

import itertools
import re
import sys
import unicodedata

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # Else options of a line break.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# Outside \text, these are what TeX, MathJax and KaTeX all take.
_MATHS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "<>|[]"},
    "\\": r"\backslash{}",
    "^": r"\wedge{}",
    "~": r"\sim{}",
}
_LOW, _HIGH = "₀₁₂₃₄₅₆₇₈₉", "⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾"
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_SIGNS = {  # in ASCII, and in maths mode
    "≤": ("<=", r"\le"),
    "≥": (">=", r"\ge"),
    "−": ("-", "-"),
    "·": ("*", r"\cdot"),
    "×": ("x", r"\times"),
    "±": ("+-", r"\pm"),
    "°": ("deg", r"{}^\circ"),
    "∞": ("inf", r"\infty"),
    "∈": ("in", r"\in"),
    "¬": ("not ", r"\neg"),
    "∧": ("and", r"\wedge"),
    "∨": ("or", r"\vee"),
    "⊻": ("xor", r"\underline{\vee}"),
    "⇒": ("=>", r"\Rightarrow"),
    "⇔": ("<=>", r"\Leftrightarrow"),
    "→": ("->", r"\rightarrow"),
}
_BRACKETS = str.maketrans("⎡⎢⎣⎤⎥⎦", "[[[]]]")
_ACCENTS = set("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327")  # that every TeX font has


def one_line(text: str) -> str:
    """Without line breaks, or the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def latex(text: str) -> str:
    """For text mode."""

    def escaped(character: str) -> str:
        if _is_letter_of_tex(character):
            return _LATEX.get(character, character)
        return rf"\ensuremath{{{_in_maths(character)}}}"

    return "".join(map(escaped, unicodedata.normalize("NFC", one_line(text))))


def maths(name: str) -> str:
    """For maths mode: a lone letter in italics, a word upright, and Δ as \\Delta."""
    pieces = []
    for is_word, group in itertools.groupby(
        unicodedata.normalize("NFC", one_line(name)),
        lambda character: _is_letter_of_tex(character) and character not in _MATHS,
    ):
        piece = "".join(group)
        if not is_word:
            pieces += [_MATHS.get(each) or f"{{{_in_maths(each)}}}" for each in piece]
        else:
            is_plain = re.fullmatch(r"[A-Za-z](,[A-Za-z0-9])*|[0-9,]+", piece)
            pieces.append(piece if is_plain else rf"\text{{{piece}}}")
    return "".join(pieces)


def lowered(digits: str) -> str:
    return digits.translate(str.maketrans("0123456789", _LOW))


def raised(digits: str) -> str:
    return digits.translate(str.maketrans("0123456789()", _HIGH))


def output_encoding() -> str:
    return getattr(sys.stdout, "encoding", None) or "utf-8"


def can_encode(text: str, encoding: str) -> bool:
    return text.encode(encoding, "replace").decode(encoding) == text


def spelt(text: str, encoding: str) -> str:
    """With signs, subscripts and powers in ASCII, and letters that the encoding lacks by name."""

    def plain(match: re.Match[str]) -> str:
        return unicodedata.normalize("NFKC", match[0])

    def character(match: re.Match[str]) -> str:
        if match[0] in _SIGNS:
            return _SIGNS[match[0]][0]
        return _greek(match[0]) or match[0].encode(encoding, "backslashreplace").decode(encoding)

    text = re.sub(f"[{_LOW}]+(,[{_LOW}]+)*", lambda match: f"[{plain(match)}]", text)
    text = re.sub(f"[{_HIGH}]+", lambda match: f"^{plain(match)}", text)
    return re.sub(r"[^\x00-\x7f]", character, text.translate(_BRACKETS))


def _is_letter_of_tex(character: str) -> bool:
    """Whether pdflatex takes it as text, with no package."""
    base, *accents = list(unicodedata.normalize("NFD", character))
    is_accented = base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS
    return character.isascii() or character in "ßæÆøØœŒłŁ" or (is_accented and character < "ƀ")


def _in_maths(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character][1]
    if character in _LOW + _HIGH:
        digit = unicodedata.normalize("NFKC", character)
        return f"{{}}{'_' if character in _LOW else '^'}{{{digit}}}"
    if character in _LIKE_LATIN:
        return rf"\mathrm{{{_LIKE_LATIN[character]}}}"
    if greek := _greek(character):
        return "\\" + greek
    return rf"\langle\text{{U+{ord(character):04X}}}\rangle"


def _greek(character: str) -> str | None:
    """The letter's name, as TeX spells it."""
    letter = unicodedata.normalize("NFKC", character).replace("∆", "Δ")[0]
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if match is None or not "α" <= letter.lower() <= "ω":
        return None
    name = match[2].lower().replace("lamda", "lambda")
    return name if match[1] == "SMALL" else name.capitalize()


def markdown(text: str) -> str:
    # An underscore inside a word is no markup. Not every dialect has a backslash for < & $ ~.
    escaped = re.sub(r"[\\`*\[\]|#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", one_line(text))
    return re.sub(r"[<>&$~]", lambda match: f"&#{ord(match[0])};", escaped)


def spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
