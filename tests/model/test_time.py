import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from linecal.model.time import from_iso, slot_of, snap, time_of, to_iso


@given(
    st.sampled_from([0.2, 1, 10, 12, 25, 30, 50, 60, 120, 240]),
    st.integers(0, 4 * 10**9),
    st.integers(-2000, 2000),
)
def test_a_rounded_stamp_finds_its_slot(rate, second, error_us):
    slots = int(second * rate) + np.arange(5)
    assert (slot_of(time_of(slots, rate) + error_us, rate) == slots).all()


def test_rates_that_share_an_instant_give_it_one_number():
    stamps = 1_700_000_000_000_000 + np.arange(30) * 33_333
    assert (snap(stamps, 30) == snap(stamps + 1, 60)).all()


def test_times_are_utc_to_the_microsecond():
    assert to_iso(from_iso("2019-07-01T09:00:00.033333+02:00")) == "2019-07-01T07:00:00.033333Z"
