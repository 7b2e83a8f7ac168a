import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ctpddr.batch.parts import Parts


def save(parts, block):
    parts.save(block, np.ones((len(block), 8, 8), np.float32), {"seconds": 1})


@given(
    st.integers(0, 5),
    st.integers(1, 30),
    st.integers(1, 8),
    st.lists(st.tuples(st.integers(0, 35), st.integers(1, 9)), max_size=6),
)
def test_blocks_cover_every_slice_once_whatever_was_left(start, count, step, left):
    slices = range(start, start + count)
    with tempfile.TemporaryDirectory() as folder:
        parts = Parts(Path(folder))
        kept = [range(first, first + length) for first, length in left]
        for block in kept:
            save(parts, block)
        done, missing = parts.divide(slices, (8, 8), step)
    assert sorted(k for block in done + missing for k in block) == list(slices)
    assert all(block in kept for block in done)
    assert all(len(block) <= step for block in missing)


def test_damaged_blocks_are_solved_again(tmp_path):
    parts = Parts(tmp_path)
    for start in (0, 4, 8):
        save(parts, range(start, start + 4))
    flipped = bytearray((tmp_path / "0-4.npz").read_bytes())
    flipped[600] ^= 1
    (tmp_path / "0-4.npz").write_bytes(flipped)
    (tmp_path / "8-12.npz").write_bytes((tmp_path / "8-12.npz").read_bytes()[:500])
    assert parts.divide(range(12), (8, 8), 4) == ([range(4, 8)], [range(4), range(8, 12)])
