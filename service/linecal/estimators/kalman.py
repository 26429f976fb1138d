"""`kalman`: the two-stage filter on each line, the propagation, then three phases where there are three."""

from linecal.estimators.interface import Evidence, Method
from linecal.estimators.per_line.buses import BUSES
from linecal.estimators.per_line.lines import FILTERED, LINES
from linecal.estimators.propagation import propagate
from linecal.estimators.solution import Solution
from linecal.estimators.three_phase import THREE_PHASE, with_three_phase


class Kalman(Method):
    name = "kalman"
    statistics = (LINES, BUSES, THREE_PHASE)

    def solve(self, evidence: Evidence) -> Solution:
        return with_three_phase(evidence, propagate(evidence, FILTERED))


METHOD = Kalman()
