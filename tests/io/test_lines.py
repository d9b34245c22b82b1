"""Valid UTF-8 is read as that, however little it looks like prose."""

import pytest

from torchsparse_hb.io.lines import read_lines


@pytest.mark.parametrize(
    "name", ["\u21131", "\u03b2", "\xe9", "\u0416\u0443\u043a", "\u7b97\u6cd5A"]
)
@pytest.mark.parametrize("count", [1, 2, 40, 400])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_non_ascii_names_are_decoded_correctly(name, count, encoding, tmp_path):
    lines = ["algorithm,noise,m,k", *(f"{name},0.0,{m},3" for m in range(count))]
    (path := tmp_path / "curves.csv").write_text("\n".join(lines) + "\n", encoding)
    assert read_lines(path) == lines
