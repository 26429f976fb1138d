"""The propagation worker's part of the joint estimate."""

from linecal.estimators.interface import Evidence, Method
from linecal.estimators.joint.admission import admit
from linecal.estimators.joint.fit import Fit
from linecal.estimators.joint.posterior import Posterior, posterior_of
from linecal.estimators.joint.problem import Problem
from linecal.estimators.joint.report import Report
from linecal.estimators.joint.statistic import STATISTIC
from linecal.estimators.solution import Solution


class Joint(Method):
    name = "joint"
    statistics = (STATISTIC,)

    def solve(self, evidence: Evidence) -> Solution:
        admitted = admit(evidence.network, evidence.sites, evidence.of(STATISTIC))
        problem = Problem(evidence.network, admitted)
        if not problem.relations:
            return Solution(findings=tuple(admitted.findings))
        previous = posterior_of(evidence.previous)
        fit = Fit(problem, previous.fit.start if previous else None)
        report = Report(fit)
        return Solution(
            lines=report.lines(),
            factors=report.factors(),
            findings=tuple(report.findings()),
            converged=not report.failed.all(),
            iterations=fit.newton.steps,
            warm_start=Posterior(fit),
        )
