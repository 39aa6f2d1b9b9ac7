import pytest

from torchfv.errors import InputError
from torchfv.model.readers.text import read_text


@pytest.fixture
def read(tmp_path):
    def run(data, *comment):
        (tmp_path / "file").write_bytes(data)
        return read_text(tmp_path / "file", *comment)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_reads_alike_in_every_form(read, encoding, end):
    assert read(f"café:\xa01{end}b: 2".encode(encoding)) == "café: 1\nb: 2"


@pytest.mark.parametrize(
    ("words", "encoding"),
    [("l'été – à", "cp1252"), ("очередь", "cp1251"), ("待ち行列表", "shift_jis")],  # noqa: RUF001
)
def test_a_code_page_does_no_harm_in_comments(read, words, encoding):
    assert read(f"# {words}\na: 1 # {words}\nb: 2".encode(encoding)) == "\na: 1 \nb: 2"
    assert read(f"x'=1;// {words}\n".encode(encoding), "//") == "x'=1;\n"


@pytest.mark.parametrize("line", ["café: 1", "a#é: 1", "'a #é': 1", '"a # é": 1 # b'])
def test_a_code_page_in_a_name_is_refused_with_its_line(read, line):
    with pytest.raises(InputError, match=r"line 2: .*\?.* save the file as UTF-8"):
        read(f"# é\n{line}".encode("cp1252"))
