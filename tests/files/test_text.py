import pytest

from forerun.errors import InputError
from forerun.files.text import read_text, read_toml


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_gives_the_same_keys(tmp_path, encoding, end):
    (path := tmp_path / "a.toml").write_bytes(f'[loop]{end}period = "400 µs"{end}'.encode(encoding))
    assert read_toml(path) == {"loop": {"period": "400 µs"}}


def test_two_encodings_may_share_a_file(tmp_path):
    (path := tmp_path / "a.txt").write_bytes("µs ".encode() + "µm".encode("cp1252"))
    assert read_text(path, 100) == "µs µm"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("period = 400 us", "with its unit in quotes"),
        ("gain = 0,5", "decimals with a point"),
        ("gain = .5", "both sides"),
        ("kind = “move”", "typographic quotes"),
        ("kind = move", "text in quotes"),
        (r'file = "C:\Users\lab\a.mat"', "single quotes"),
        ("A = [0 1; -2 -3]", "MATLAB matrix"),
        ("poles = [-1+2j, -1-2j]", "complex number in quotes"),
        ("a = 2", "twice"),
    ],
)
def test_a_syntax_error_has_its_line_and_a_hint(tmp_path, line, hint):
    (path := tmp_path / "a.toml").write_text(f"a = 1\n{line}\nb = 2\n", encoding="utf-8")
    with pytest.raises(InputError, match=rf"(?s)a\.toml, line 2.*{hint}"):
        read_toml(path)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("stgae.toml", 'Did you mean "stage.toml"'),
        (".", "is a directory"),
        ("image.png", "binary|not text"),
        ("stage.toml", "the limit is"),
    ],
)
def test_what_is_not_a_text_file_is_refused(tmp_path, name, message):
    (tmp_path / "stage.toml").write_text("#" * 101)
    (tmp_path / "image.png").write_bytes(b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR")
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, 100)
