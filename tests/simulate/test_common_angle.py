import numpy as np
import pytest

from linecal.model.errors import InputError
from linecal.simulate.common_angle import PmuErrors, add_pmu_errors
from tests.support.phases import block


def errors_of(model):
    ones = block(np.ones((20_000, 3), complex), ("A/V", "A/I", "B/V"))
    return np.log(add_pmu_errors(ones, model).values)


def test_only_the_angles_of_one_pmu_are_correlated():
    errors = errors_of(PmuErrors(0.002, 0.003, common=0.7))
    assert np.corrcoef(errors.imag.T) == pytest.approx(
        np.array([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]]), abs=0.03
    )
    assert np.corrcoef(errors.real.T) == pytest.approx(np.eye(3), abs=0.03)
    assert errors.real.std(axis=0) == pytest.approx(0.002 / 3**0.5, rel=0.02)
    assert errors.imag.std(axis=0) == pytest.approx(0.003 / 3**0.5, rel=0.02)


def test_a_systematic_error_does_not_vary():
    errors = errors_of(PmuErrors(systematic=1))
    assert (errors == errors[0]).all()
    assert errors[0].all()


@pytest.mark.parametrize("shares", [{"common": 0.8, "systematic": 0.3}, {"common": -0.1}])
def test_impossible_shares_are_refused(shares):
    with pytest.raises(InputError, match="shares"):
        PmuErrors(**shares)
