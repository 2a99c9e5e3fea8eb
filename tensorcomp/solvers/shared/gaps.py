"""Where a spectrum falls from its signal to a faint tail."""

from torch import Tensor

# A gap is a fall by this factor, after which lies at most this share of the sum of squares.
GAP, FAINT = 4.0, 0.02


def rank_at_gap(sizes: Tensor) -> int:
    """How many of the descending `sizes` come before their widest gap. With no gap, all of them."""
    if len(sizes) < 2:
        return len(sizes)
    tails = sizes.square().flip(0).cumsum(0).flip(0)
    falls = (sizes[:-1] / sizes[1:]).nan_to_num(0) * (tails[1:] <= FAINT * tails[0])
    widest, place = falls.max(0)
    return int((place + 1).where(widest >= GAP, len(sizes)))
