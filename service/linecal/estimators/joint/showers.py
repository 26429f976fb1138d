"""Rain that comes or goes while the load moves.

G is one value for a state, so its changes pass for a slope between the two ends' currents. Believed, that
slope would carry a CT and G far out together. On a wet day it is the slope that is doubted.
"""

import numpy as np

from linecal.estimators.joint.problem import Problem
from linecal.estimators.numerics.newton import Newton
from linecal.estimators.numerics.unknowns import ABSENT
from linecal.estimators.reduce.columns import BALANCE
from linecal.model.arrays import Bools

_WET = 2.5  # sigmas of G, on two lines or more; one alone may have a tapped load
_SPOILT_LINES = 3  # no fault of one instrument spoils so many
_MISFIT = 3.0  # a mean χ² of the balance's ten residuals that chance gives once in a thousand
_HIDDEN = 4.0  # times the misfit that shows: the fit has bent its unknowns to hide the rest


def weaken_in_rain(problem: Problem, newton: Newton, parts: Bools) -> Bools:
    """After a solve under the stated priors. Gives the parts in which a line has lost weight."""
    if problem.model is None:
        return np.zeros_like(parts)
    corona = problem.model.places["corona"][: len(problem.branches)]
    corona = corona[corona != ABSENT]
    lossy = corona[newton.x[corona] > _WET * newton.priors.sigma[corona]]
    lines = problem.lines
    residual = newton.residual(problem.relations.index(lines)).reshape(len(lines.ids), 2, -1)
    misfit, part = (residual[:, BALANCE] ** 2).mean(1), newton.part[lines.places[:, 0]]
    wet = np.bincount(newton.part[lossy], minlength=len(parts)) > 1
    wet |= np.bincount(part, misfit > _MISFIT, len(parts)) >= _SPOILT_LINES  # G may be bent to 0
    showery = (parts & wet)[part] & (misfit > _MISFIT)
    lines.doubt_variation(showery, BALANCE, _HIDDEN * misfit[showery])
    if showery.any():
        newton.forget_slopes()
    return newton.anywhere(lines.places[showery, 0])
