import numpy as np
import pytest

from linecal.estimators.samples import TO_SEQUENCE
from linecal.model.errors import InputError
from linecal.simulate.untransposed import feed_tree, overhead_line, unbalanced
from tests.support import opendss
from tests.support.phases import VOLTS, WANG_LINE

FEET = 0.3048


def test_wangs_matrices_have_the_positive_sequence_of_his_table_2():
    found = WANG_LINE.parameters()
    assert [found["r_ohm"], found["x_ohm"], found["b_us"] / 2] == pytest.approx(
        [4.4195, 34.594, 125.47], rel=1e-4
    )
    assert WANG_LINE.transposed().parameters() == pytest.approx(found)


def test_a_towers_matrices_and_a_lines_far_end_agree_with_opendss():
    theirs, true = opendss.untransposed_line(cases=3)
    positions = [(0, height * FEET) for height in (66, 84, 48)]
    ours = overhead_line(100, positions, radius_m=0.75 / 12 * FEET, ohm_per_km=0.0786 / 1.609)
    assert ours.b_us == pytest.approx(theirs.b_us, rel=1e-3)
    assert ours.z_ohm == pytest.approx(theirs.z_ohm, rel=0.03)  # ours has one radius, and a simpler earth
    far = np.hstack(theirs.other_end(true.values[:, :3], true.values[:, 3:6]))
    assert far == pytest.approx(true.values[:, 6:], rel=1e-6)


def test_unbalance_has_the_size_asked_for():
    sequences = unbalanced(np.full(4000, 100 + 0j), steady=0.03, varying=0.01) @ TO_SEQUENCE.T
    assert abs(sequences.mean(axis=0)) == pytest.approx([3, 100, 3], rel=0.02)
    assert sequences.std(axis=0) == pytest.approx([1, 0, 1], abs=0.05)


def test_a_trees_buses_obey_kirchhoffs_laws():
    voltage, load = (unbalanced(np.full(5, size + 0j), 0.01, 0.01) for size in (VOLTS, 300))
    trunk, left, right = feed_tree(
        [(0, WANG_LINE), (1, WANG_LINE), (1, WANG_LINE)], voltage, [load, 2 * load, load]
    )
    assert trunk[:, 6:9] == pytest.approx(left[:, :3])
    assert trunk[:, 9:] + left[:, 3:6] + right[:, 3:6] == pytest.approx(-load)
    assert left[:, 9:] == pytest.approx(-2 * load)


@pytest.mark.parametrize(
    "positions", [[(0, 20), (5, 20)], [(0, 20), (0, 20), (5, 20)], [(0, 20), (5, 20), (9, -1)]]
)
def test_a_tower_that_cannot_stand_is_refused(positions):
    with pytest.raises(InputError, match="conductors"):
        overhead_line(100, positions)
