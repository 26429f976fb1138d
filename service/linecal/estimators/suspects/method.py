"""The method as the service runs it."""

from linecal.estimators.interface import Evidence, Method
from linecal.estimators.solution import LineEstimate, Solution
from linecal.model.network import PARAMETERS
from linecal.model.results import Finding

_THRESHOLD = 5.0


class Suspects(Method):
    name = "suspects"
    statistics = ()
    after = ("joint",)

    def solve(self, evidence: Evidence) -> Solution:
        lines, findings = {}, []
        for name, found in evidence.solutions["joint"].lines.items():
            branch = evidence.network.branch[name]
            wrong = {
                parameter: estimate
                for parameter in PARAMETERS
                if (estimate := getattr(found, parameter)) is not None
                and (plate := branch.nameplate(parameter)) is not None
                and abs(estimate.value - plate) > _THRESHOLD * estimate.sigma + 0.05 * abs(plate)
            }
            if wrong:
                lines[name] = LineEstimate(**wrong)
                message = f"The data contradict the nameplate's {', '.join(wrong)}. Check the model's entry."
                findings.append(Finding(kind="parameter_mismatch", subject=name, message=message))
        return Solution(lines=lines, findings=tuple(findings))


METHOD = Suspects()
