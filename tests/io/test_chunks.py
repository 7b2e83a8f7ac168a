import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ctpddr.io.chunks import ChunkStore


def save(parts, chunk):
    parts.save(chunk, np.ones((len(chunk), 8, 8), np.float32), {"seconds": 1})


@given(
    st.integers(0, 5),
    st.integers(1, 30),
    st.integers(1, 8),
    st.lists(st.tuples(st.integers(0, 35), st.integers(1, 9)), max_size=6),
)
def test_chunks_cover_every_slice_once_whatever_was_left(start, count, step, left):
    slices = range(start, start + count)
    with tempfile.TemporaryDirectory() as folder:
        parts = ChunkStore(Path(folder))
        kept = [range(first, first + length) for first, length in left]
        for chunk in kept:
            save(parts, chunk)
        done, missing = parts.divide(slices, (8, 8), step)
    assert sorted(k for chunk in done + missing for k in chunk) == list(slices)
    assert all(chunk in kept for chunk in done)
    assert all(len(chunk) <= step for chunk in missing)


def test_damaged_chunks_are_solved_again(tmp_path):
    parts = ChunkStore(tmp_path)
    for start in (0, 4, 8):
        save(parts, range(start, start + 4))
    flipped = bytearray((tmp_path / "0-4.npz").read_bytes())
    flipped[600] ^= 1
    (tmp_path / "0-4.npz").write_bytes(flipped)
    (tmp_path / "8-12.npz").write_bytes((tmp_path / "8-12.npz").read_bytes()[:500])
    assert parts.divide(range(12), (8, 8), 4) == ([range(4, 8)], [range(4), range(8, 12)])
