import pytest

import jaxbiv as jb


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "pairs").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return jb.read_pairs(path, **options)

    return read
