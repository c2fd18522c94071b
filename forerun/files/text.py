"""Text files in whatever encoding an editor or an instrument saved them, and TOML."""

import codecs
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from forerun.errors import InputError, did_you_mean, naming, warn_once

MEGABYTE = 1_000_000
MAX_TOML_BYTES = 16 * MEGABYTE

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19]")
_TOML_HINTS = (
    (r"[“”„‘’]", 'Replace the typographic quotes with straight ones: "text".'),
    (r"[\u00a0\u202f\u200b\u3000]", "Replace the invisible no-break space with a plain one."),
    (r'=\s*"[^"]*\\', "Write a Windows path in single quotes, 'C:\\lab\\a.mat', or with /."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, 0.4, and lists in brackets, [1, 2]."),
    (r"−", "Replace the typographic minus − with a plain -."),
    (r"=\s*\[.*\d[ij]\b(?!\")", 'Put each complex number in quotes: ["-1+2j", "-1-2j"].'),
    (
        r"=\s*\[.*(;|[\d.]\s+[-+.\d])",
        'Put a MATLAB matrix in quotes, "[0 1; -2 -3]", or add commas.',
    ),
    (r"=\s*[-+\d.eE]+\s*[a-df-zA-DF-Zµμ%]", 'Put a number with its unit in quotes: "400 us".'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"[=\[,\s][-+]?(\.\d|\d+\.(?!\d))", "Put a digit on both sides of a decimal point: 0.5, 1.0."),
    (r";\s*$", "Leave out the semicolon at the end of the line."),
    (r"^\s*(%|//|;)", "Start a comment with #."),
    (r"^\s*[\w.]+\s*:", "Write key = value, with an equals sign."),
    (r"=\s*[A-Za-z./~]", 'Put text in quotes: key = "text".'),
)


def check_file(path: Path, limit_bytes: int) -> None:
    """Raise InputError unless `path` is a readable, ordinary file of at most `limit_bytes`."""
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            path.open("rb").close()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. {_nearest_file(path)}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({cause}). Check its name and rights.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path}: is {kind}. Give the path of a file.")
    with naming(path):
        check_size(status.st_size, limit_bytes)


def check_size(size_bytes: int, limit_bytes: int, verb: str = "takes") -> None:
    if size_bytes > limit_bytes:
        raise InputError(
            f"{verb} {size_bytes / MEGABYTE:.4g} MB; the limit is {limit_bytes / MEGABYTE:.4g} MB. "
            "Check that it is the right file, or save only what is needed."
        )


def read_text(path: Path, limit_bytes: int) -> str:
    """The file's text, without a byte-order mark and with "\\n" ending its lines."""
    check_file(path, limit_bytes)
    try:
        # Some instruments pad a file with NULs, or end it with Ctrl-Z.
        text = _decode(path.read_bytes()).lstrip("\ufeff").rstrip("\x00\x1a")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}: is not text, or is damaged at byte {error.start}. Save it as UTF-8 text."
        ) from None
    if _CONTROL_CHARACTER.search(text, 0, 65536) or "\x00" in text:
        raise InputError(f"{path}: is a binary file, but text was expected. Export it as text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    _warn_if_guessed(path, text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_toml_message(path, text, str(error))) from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: has a number too long, or lists nested too deeply.") from None


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows by the zero half of each Latin character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if _CONTROL_CHARACTER.search(head.decode("latin-1")):
            raise
        # Byte by byte, since a file edited in two programs may hold both encodings.
        return re.sub(
            "[\udc80-\udcff]",
            lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"),
            data.decode("utf-8", "surrogateescape"),
        )


def _warn_if_guessed(path: Path, text: str) -> None:
    """Nothing in a file tells one code page from another, so its letters may be the wrong ones."""
    if text.isascii():
        return
    data = path.read_bytes()
    for number, line in enumerate(text.split("\n"), start=1):
        code = re.match(r"""(?:"[^"]*"|'[^']*'|[^#])*""", line)
        # Most code pages agree on µ and °.
        for letters in re.findall(r"[^\x00-\x7f]+", code[0] if code else ""):
            if letters not in "µ°" and b"\x00" not in data and letters.encode() not in data:
                warn_once(
                    f"{path}, line {number}: is not UTF-8, and was read as Windows-1252, which "
                    f'gives "{letters[:40]}". If that is garbled, save the file as UTF-8.'
                )
                return


def _nearest_file(path: Path) -> str:
    try:
        guess = did_you_mean(path.name, [entry.name for entry in path.parent.iterdir()])
    except OSError:
        guess = ""
    return guess if guess.startswith("Did you") else "Check the path."


def _toml_message(path: Path, text: str, complaint: str) -> str:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", complaint)
    lines = text.rstrip("\n").split("\n")
    number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
    cause = complaint[: place.start()] if place else complaint
    line = lines[number - 1].strip(" \t")[:200]
    if "overwrite" in cause or "twice" in cause:
        hint = "It is given twice; keep one."
    else:
        # A line without a key continues a list that began above it.
        code = line.split(" #")[0] if re.search(r"[=:%]|^\W*[a-zA-Z]{2}", line) else f"= [{line}"
        hints = (hint for pattern, hint in _TOML_HINTS if re.search(pattern, code))
        hint = next(hints, "Check its quotes, commas and brackets, and those of the line before.")
    return f"{path}, line {number}: not valid TOML ({cause}).\n    {line}\n{hint}"
