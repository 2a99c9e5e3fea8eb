"""The call with no options on generated inputs: no worse than a simple fill, and as good as it says."""

import pytest

from unwatched import MAKERS, list_complaints


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(MAKERS)), ids=lambda seed: MAKERS[seed % len(MAKERS)].__name__)
def test_the_fill_beats_the_floor_and_has_the_stated_error(seed):
    assert list_complaints(seed) == []
