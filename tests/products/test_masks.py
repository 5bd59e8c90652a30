import io

import h5py
import numpy as np
import pytest

from rfireplay.products import MaskPiece
from rfireplay.products.masks import MaskWriter, read_pieces
from rfireplay.samples import CleanBlock


def random_mask(rng, nfreq, nt):
    """Runs of equal channels, some of which differ in a single sample."""
    coarse = rng.random((nfreq, nt)) < rng.choice([0.0, 0.5, 0.97, 1.0])
    mask = np.repeat(coarse, rng.integers(1, 20, nfreq), axis=0)[:nfreq]
    mask[rng.integers(nfreq, size=3), rng.integers(nt, size=3)] ^= True
    return mask


def packed(mask):
    return np.packbits(mask, axis=1, bitorder="little")


@pytest.mark.parametrize("seed", range(12))
def test_a_piece_restores_and_counts_its_mask(seed):
    rng = np.random.default_rng(seed)
    nfreq, nt, start = int(rng.choice([1, 7, 336])), 64 * int(rng.integers(1, 6)), int(rng.integers(-99, 99))
    mask = random_mask(rng, nfreq, nt)
    piece = MaskPiece.of(start, packed(mask))
    assert np.array_equal(piece.kept(), mask)
    assert len(piece.rows) == 1 + (mask[1:] != mask[:-1]).any(axis=1).sum()
    assert np.array_equal(piece.kept_by_channel(), mask.sum(axis=1))
    assert np.array_equal(piece.kept_by_word(), mask.reshape(nfreq, -1, 64).sum(axis=(0, 2)))
    assert np.array_equal(piece.cut(start + 5, start + 61).kept_by_channel(), mask[:, 5:61].sum(axis=1))

    rows = np.unique([0, nfreq, *rng.integers(nfreq, size=4)])
    columns = np.unique([-10, nt + 10, *rng.integers(nt, size=6)])
    inside = np.clip(columns, 0, nt)
    expected = [
        [cell.sum() for cell in np.split(band, inside, axis=1)[1:-1]] for band in np.split(mask, rows)[1:-1]
    ]
    assert np.array_equal(piece.kept_in_cells(rows, start + columns), expected)


def test_stored_pieces_come_back_in_order_across_many_chunks():
    rng = np.random.default_rng(0)
    masks = {start: rng.random((3000, 1024)) < 0.5 for start in (-24, 1000, 9192, 10216, 11240)}
    with h5py.File(io.BytesIO(), "w") as file:
        writer = MaskWriter(file, (0, 12264), 3000, 1024)
        for start, mask in masks.items():
            writer.add(CleanBlock(start, packed(mask)))
        writer.finish()
        pieces = list(read_pieces(file["mask"], 999, 11241))
        assert [piece.start for piece in pieces] == list(masks)
        assert all(np.array_equal(piece.kept(), masks[piece.start]) for piece in pieces)
        assert [piece.start for piece in read_pieces(file["mask"], 1000, 9192)] == [1000]
        assert np.array_equal(file["mask/kept_by_channel"], sum(mask.sum(axis=1) for mask in masks.values()))
