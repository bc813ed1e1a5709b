from types import SimpleNamespace

import numpy as np
import pytest

from networks import InverterSettings
from networks.peaks.search import Search


@pytest.mark.parametrize("rating_a", range(100, 108))
def test_the_search_ends_when_a_threshold_rounds_up_to_the_estimated_peak(street, rating_a):
    """A line whose peak was tried and gave no ratio is searched down to 1 / 2.006 of its rating."""
    screen = SimpleNamespace(
        peak=np.array([[[0, 0], [rating_a / 2.006, 0]]], np.float32),
        peak_step=np.zeros((1, 2, 2), int),
        monitored=SimpleNamespace(rating=np.array([0.0, rating_a])),
        stressed=np.zeros((1, 4), bool),
        reach=0.1,
        above=lambda threshold: np.zeros((1, 4), bool),
    )
    search = Search(street, screen, InverterSettings())
    assert any(search.next_steps() is None for _ in range(4))
