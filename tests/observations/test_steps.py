"""Times on a grid of steps. pandas' calendars are the reference."""

import numpy as np
import pandas as pd
import pytest

from tensorcomp.observations.steps import place_on_grid
from tensorcomp.observations.times import assemble_dates, find_date_parts, split_dates


@pytest.mark.parametrize("frequency", ["10min", "h", "D", "W", "MS", "ME", "QS", "YS", "B", "bh"])
@pytest.mark.parametrize("seed", range(3))
def test_dropped_and_shuffled_times_find_their_steps(frequency, seed):
    rng, times = np.random.default_rng(seed), pd.date_range("2001-01-01", periods=200, freq=frequency).to_numpy()
    kept = rng.permutation([0, 199, *rng.choice(np.arange(1, 199), 178, replace=False)])
    steps = place_on_grid(times[kept])
    assert steps.numbers.tolist() == kept.tolist()
    assert steps.absent.tolist() == np.delete(times, kept).astype("datetime64[us]").tolist()


@pytest.mark.parametrize(("frequency", "cycles"), [("h", (24, 168)), ("B", (5, 261)), ("bh", (8, 40)), ("MS", (12,))])
def test_cycles_count_the_steps_that_are_not_regularly_absent(frequency, cycles):
    assert place_on_grid(pd.date_range("1950-01-02", periods=900, freq=frequency).to_numpy()).cycles[:2] == cycles


def test_the_hour_that_comes_twice_takes_its_own_steps():
    local = pd.date_range("2024-10-26", periods=150, freq="30min", tz="Europe/Berlin").tz_localize(None)
    assert local.has_duplicates
    assert place_on_grid(local.to_numpy()).numbers.tolist() == list(range(150))


def test_jitter_is_regular_and_random_times_keep_their_order_and_spacing():
    rng = np.random.default_rng(0)
    assert place_on_grid(np.delete(60 * np.arange(100) + rng.uniform(-2, 2, 100), 7)).numbers[-1] == 99
    times = np.cumsum(rng.exponential(size=500))
    steps = place_on_grid(times)
    assert (np.diff(steps.numbers) > 0).all()
    assert np.corrcoef(np.diff(times), np.diff(steps.numbers))[0, 1] > 0.9
    assert len(steps.absent) == 0


def test_a_stray_time_far_away_does_not_swell_the_grid():
    assert place_on_grid(np.array([*range(50), 1e12])).length <= 4 * 51 + 1


@pytest.mark.parametrize("names", [["Year", "Month", "Day", "Hour", "Minute"], ["yr", "DoY", "Hour"]])
def test_dates_are_put_together_from_their_parts(names):
    times, parts = pd.date_range("2023-12-30", periods=4000, freq="30min"), list(find_date_parts(names))
    numbers = split_dates(times.to_numpy(), parts)
    assert numbers["year"].tolist() == times.year.tolist()
    assert numbers["hour"].astype(int).tolist() == times.hour.tolist()
    assert (assemble_dates(numbers) == times.to_numpy()).all()
