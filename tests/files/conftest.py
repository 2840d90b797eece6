import pytest

from torchfilter._files import ReadOptions, read_recording


@pytest.fixture
def read(tmp_path):
    """Reads a text, bytes or a frame's CSV, as the command would."""

    def read(content, columns=None, time=None, group=None, **options):
        content = content if isinstance(content, str | bytes) else content.to_csv(index=False)
        (tmp_path / "in").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_recording(tmp_path / "in", columns, time, group, ReadOptions(**options), guess_time=True)

    return read
