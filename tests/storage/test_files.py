"""Text decoding and checksums of input files."""

import hashlib
import zipfile

import pytest

from storage.files import InputFile, decode, find_files
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, read_table
from vpp_models.errors import BadInputError

ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
TEXTS = [
    "time,€/MWh,Nº,c€/kWh,m³/s\n",
    "time|año|W/m²|time\n" + "Período|€/MWh|°C|\u2013\n" * 24,
    "name,mw\naño base,5\n",
    "name,mw\nSão João\u00a0,5\n",
    'name = "Peñíscola"\n',
    "time;€\n" + "2024-01-01 00:00;-5\u00a0€\n" * 50,
]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_decode_restores_text_of_odd_and_even_length(encoding):
    for text in [*TEXTS, *(text + "\n" for text in TEXTS)]:
        assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("name", ["año base", "ÁVILA año", "5 € cap"])
def test_read_table_rejects_mixed_encodings(name):
    content = f"name,mw\n{name},5\n".encode() + f"{name},6\n".encode("cp1252")
    with pytest.raises(BadInputError, match=r"line [23]: the file mixes text encodings"):
        read_table(
            InputFile.from_bytes("a.csv", content),
            Layout(lambda names: "mw" in names, ""),
            ParseOptions(),
        )


def test_sha256_is_equal_on_disk_in_memory_and_in_zip(tmp_path):
    content = b"time,mw\n" * 50_000
    (tmp_path / "a.csv").write_bytes(content)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    files = [*find_files([tmp_path]), InputFile.from_bytes("a.csv", content)]
    assert [file.sha256() for file in files] == [hashlib.sha256(content).hexdigest()] * 3
