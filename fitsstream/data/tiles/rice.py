"""The Rice code of many tiles at once, by array operations (FITS 4.0 section 10.4.1).

The bytes are those of CFITSIO's encoder, which takes a branch that cannot be foreseen for each
noisy pixel and so is several times slower. Only the usual case is done here: tiles whose pixels
differ from their neighbours by less than 2**15. Other tiles are left to the library.

Each block of 32 differences is a column of an array, so that every step runs along whole rows.
Four codes are joined into one number, and the numbers are added into place in 64-bit words.
"""

from __future__ import annotations

import numpy as np

from fitsstream.data.scaling import Array

BLOCK = 32

_FEWEST = 1 << 15  # pixels that are worth the steps
_MOST = 1 << 20  # each takes some 14 bytes on the way
_SAMPLED = 251  # one pixel in so many
_HEAD_BITS = {1: 3, 2: 4, 4: 5}  # by BYTEPIX: the bits before a block, which give its split
_MOST_SPLIT = {1: 5, 2: 13, 4: 13}  # beyond it a block is not coded, or four codes overfill a word


def suits(tiles: Array) -> bool:
    """Whether these rows are better done here. The library is fast where pixels repeat."""
    if not _FEWEST <= tiles.size <= _MOST:
        return False
    changes = (flat := tiles.reshape(-1))[1::_SAMPLED] != flat[:-1:_SAMPLED]
    return bool(16 * np.count_nonzero(changes) > len(changes))


def rice_codes(tiles: Array) -> list[bytes | None]:
    """The code of each row of native integers; None for a row that is not the usual case."""
    (count, size), width = tiles.shape, tiles.itemsize
    blocks, usual = _differences(tiles)
    across = blocks.shape[1] // count
    last, in_last = slice(across - 1, None, across), size - (across - 1) * BLOCK

    # The split is the number of low bits that are stored as they are.
    sums = np.add.reduce(blocks, axis=0, dtype=np.int32)
    means = (sums - (BLOCK // 2 + 1)) // BLOCK
    means[last] = (sums[last] - (in_last // 2 + 1)) // in_last
    splits = np.frexp((np.maximum(means, 0) >> 1).astype(np.float32))[1].astype(np.uint16)
    usual &= splits.reshape(count, across).max(axis=1) <= _MOST_SPLIT[width]
    if not usual.any():
        return [None] * count

    # A code is as many zeros as the high bits say, a one, and the low bits. A block of equal
    # pixels has no codes.
    coded = (sums > 0).astype(np.uint16)
    heads, ones = splits + coded, coded << splits
    lengths = blocks >> splits
    lengths += heads
    blocks &= ones - coded
    blocks |= ones
    blocks[in_last:, last] = lengths[in_last:, last] = 0

    # `ends` counts bits, and each tile starts at a word. The first word is spare.
    ends = np.empty((1 + BLOCK // 4, count * across), np.int64)
    spans = np.add.reduce(lengths.reshape(BLOCK // 4, 4, -1), axis=1, dtype=np.uint16)
    totals = np.add.reduce(spans, axis=0, dtype=np.int64).reshape(count, across)
    running = np.cumsum(totals + _HEAD_BITS[width], axis=1) + 8 * width
    bits = running[:, -1]
    stops = 1 + np.cumsum(taken := (bits + 63) // 64)
    starts = stops - taken
    ends[0] = (running - totals + 64 * starts[:, None]).reshape(-1)
    for row, span in enumerate(spans):
        np.add(ends[row], span, out=ends[row + 1])

    words = np.zeros(stops[-1] + 1, np.uint64)
    _place(words, tiles[:, 0].view(f"u{width}").astype(np.uint64), 64 * starts + 8 * width)
    numbers = np.empty(ends.shape, np.uint64)
    numbers[0], numbers[1:] = heads, blocks[::4]
    fours = numbers[1:]
    for n in 1, 2, 3:
        fours <<= lengths[n::4]
        fours |= blocks[n::4]
    if spans.max() > 64:  # beside a star or a cosmic ray; these codes are placed one by one
        rows, columns = np.nonzero(spans > 64)
        fours[rows, columns] = 0
        each = 4 * rows + np.arange(4)[:, None], columns
        within = np.cumsum(lengths[each], axis=0, dtype=np.int64)
        _place(words, blocks[each].astype(np.uint64), ends[rows, columns] + within)
    _place(words, numbers, ends)

    code = words.astype(">u8").tobytes()
    edges = zip((8 * starts).tolist(), ((bits + 7) // 8).tolist(), usual.tolist(), strict=True)
    return [code[start : start + length] if fits else None for start, length, fits in edges]


def _differences(tiles: Array) -> tuple[Array, Array]:
    """Blocks in which 0, -1, 1, -2 ... are 0, 1, 2, 3 ...; and the tiles whose values fit them."""
    (count, size), width = tiles.shape, tiles.itemsize
    signed = tiles.view(f"i{width}")
    steps = np.empty((count, -(-size // BLOCK) * BLOCK), signed.dtype)
    steps[:, 0] = steps[:, size:] = 0
    np.subtract(signed[:, 1:], signed[:, :-1], out=steps[:, 1:size])
    signs = steps >> (8 * width - 1)
    steps += steps
    steps ^= signs
    folded = steps.view(f"u{width}")
    usual = folded.max(axis=1) < 1 << 16 if width > 2 else np.ones(count, bool)
    return np.ascontiguousarray(folded.astype(np.uint16, copy=False).reshape(-1, BLOCK).T), usual


def _place(words: Array, numbers: Array, ends: Array) -> None:
    """Add in each number so that its last bit is just before its end. Both are used up."""
    numbers, ends = numbers.reshape(-1), ends.reshape(-1)
    beyond = (ends & 63).view(np.uint64)  # the bits that lie in the later of two words
    ends >>= 6
    ends -= 1
    np.add.at(words, ends, numbers >> beyond)
    numbers <<= np.subtract(64, beyond, out=beyond)
    np.add.at(words[1:], ends, numbers)
