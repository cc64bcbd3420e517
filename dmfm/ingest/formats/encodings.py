"""Detecting a text file's encoding. To avoid garbled labels, a legacy one is chosen only when clear."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

UTF8 = "utf-8-sig"
OR_CP1252 = "dmfm-cp1252"  # an error handler: the bytes that are not UTF-8 are read as cp1252
HEAD, BLOCK = 4096, 2**22  # bytes
MAX_WORDS = 2000
MIN_LETTERS = 8  # distinct ones, below which several encodings may fit by chance
MIN_COMMON_SHARE = 0.95  # the share of the letters that must be common in the encoding's script

WORD = re.compile(rb'[^\x00-\x20,;"]*[\x80-\xff][^\x00-\x20,;"]*')
# What other encodings look like when they are read as cp1252.
NOT_WESTERN = re.compile(
    r"""[^\x00-\x7f]{4}                    # a long run of accents
    | ^[^A-Za-z]*[^\x00-\x7f]{2}[^A-Za-z]*$  # a word of nothing else
    | [\x80-\x9f\u0192\u201a\u2020\u2021\u02c6\u2030\u02dc]  # controls and rare signs
    | [A-Za-z][\xa3-\xa8\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbf\xd7\xf7\u201e\u2026][^\W\d]  # a sign in a word
    | [a-z][\xc0-\xde\u0152\u0160\u0178\u017d]  # a capital in a word
    | [a-z]\xfe | ^[^\xe1\xed\xf3\xfa]*\xfd[^\xe1\xed\xf3\xfa]*$  # Turkish for Icelandic
    """,
    re.VERBOSE,
)
SCRIPTS = {  # each encoding's everyday letters
    "cp949": "[\uac00-\ud7a3]",
    "gb18030": "[\u4e00-\u9fff]",
    "cp932": "[\u3040-\u30ff\u4e00-\u9fff]",
    "cp1251": "[\u0400-\u0491]",
    "cp1253": "[\u0386-\u03ce]",
}
BASIC_SET = {"cp949": "iso2022_kr", "gb18030": "gb2312", "cp932": "shift_jis"}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    odd = bytes(error.object[error.start : error.end])
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in odd), error.end


codecs.register_error(OR_CP1252, _as_cp1252)


class Decoding(NamedTuple):
    codec: str
    errors: str = "strict"
    warning: str | None = None
    error_if_needed: str | None = None  # the error to raise if the undecodable text turns out to be needed


def declared(path: Path, stated: str | None) -> str:
    """Return the file's encoding from its byte-order mark, `stated`, or UTF-16's zero bytes; else UTF-8."""
    with path.open("rb") as file:
        head = file.read(HEAD)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if stated and not head.startswith(codecs.BOM_UTF8):
        return stated
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return UTF8


def detected(path: Path, name: str) -> Decoding:
    """Guess how to decode a file that turned out not to be UTF-8."""
    words = _non_utf8_words(path)
    western = [word.decode("ascii", OR_CP1252) for word in words]
    if not any(map(NOT_WESTERN.search, western)):
        return Decoding(UTF8, OR_CP1252, _fallback_warning(name, "cp1252", western))
    text = b"\n".join(words)
    if codec := _certain_codec(text):
        return Decoding(codec, warning=_fallback_warning(name, codec, [word.decode(codec) for word in words]))
    fitting = [codec for codec in SCRIPTS if _is_plausible(text, codec)]
    readings = "; ".join(f"{codec} gives {words[0].decode(codec)!r}" for codec in fitting)
    message = f"{name} is not UTF-8, and its encoding is unclear; set encoding in [source]"
    message += f" ({readings})" if readings else ', such as "cp1250"'
    return Decoding(UTF8, "replace", error_if_needed=message)


def _fallback_warning(name: str, codec: str, words: list[str]) -> str:
    example = ", ".join(repr(word[:30]) for word in words[:3])
    remedy = f"if {example} looks wrong, set encoding in [source]"
    return f"{name} is not UTF-8, so it was read as {codec}; {remedy}"


def _non_utf8_words(path: Path) -> list[bytes]:
    """Return the file's distinct words that are not valid UTF-8, up to MAX_WORDS."""
    words: dict[bytes, None] = {}
    with path.open("rb") as file:
        while len(words) < MAX_WORDS and (block := file.read(BLOCK) + file.readline()):
            lines = () if block.isascii() else (line for line in block.splitlines() if not line.isascii())
            words |= dict.fromkeys(word for line in lines for word in WORD.findall(line))
    return [word for word in words if word.decode("utf-8", "ignore").encode() != word][:MAX_WORDS]


def _certain_codec(text: bytes) -> str | None:
    """Return the Korean, Chinese or Japanese encoding that the bytes are clearly in, or None if unsure.

    A few names in one single-byte alphabet read as well in another, so those are never certain.
    """
    from charset_normalizer import from_bytes

    best = str(from_bytes(text).best() or "")
    for codec in BASIC_SET:
        if _is_plausible(text, codec) and text.decode(codec) == best:
            return codec if len(set(re.findall(SCRIPTS[codec], best))) >= MIN_LETTERS else None
    return None


def _is_plausible(text: bytes, codec: str) -> bool:
    try:
        letters = [letter for letter in text.decode(codec) if letter.isalpha() and not letter.isascii()]
    except UnicodeDecodeError:
        return False
    basic = BASIC_SET.get(codec, codec)
    common = [c for c in letters if re.match(SCRIPTS[codec], c) and c.encode(basic, "ignore")]
    return len(common) >= MIN_COMMON_SHARE * len(letters) > 0
