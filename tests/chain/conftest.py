import pytest

from rfireplay.chain import load_chain
from rfireplay.text import warn_once


@pytest.fixture(autouse=True)
def fresh_warnings():
    warn_once.cache_clear()


@pytest.fixture
def load(tmp_path):
    def from_text(text, name="my chain é.yaml", **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_chain(tmp_path / name, **options)

    return from_text
