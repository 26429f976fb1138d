"""The solver, on problems that have nothing to do with power systems."""

import numpy as np
from scipy.optimize import minimize_scalar

from linecal.estimators.numerics.newton import Newton
from linecal.estimators.numerics.residuals import Linearised, Residuals
from linecal.estimators.numerics.unknowns import Layout


class Swinging(Residuals):
    """x + 1 and −2x² + x − 1: their misfit is so large that whole steps swing about the minimum for ever."""

    def evaluate(self, x, exact):
        residual = np.array([[x[0] + 1, -2 * x[0] ** 2 + x[0] - 1]])
        return Linearised(residual, np.array([[[1.0], [1 - 4 * x[0]]]]), np.zeros((1, 2)))


def test_steps_that_swing_about_a_minimum_are_shortened_until_they_reach_it():
    layout = Layout()
    residuals = Swinging(["one"], layout.add("x", ["one"], 100.0, 1.0)[:, None], 2)
    newton = Newton([residuals], layout.priors())
    newton.settle(np.ones(1, bool), fully=True)
    best = minimize_scalar(lambda x: (residuals.evaluate([x], True).residual ** 2).sum()).x
    assert newton.converged.all()
    assert abs(newton.x[0] - best) < 0.01
