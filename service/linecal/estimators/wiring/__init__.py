"""Gross wiring faults, found and corrected before the fine estimate.

The work is shared as the estimators' is. A site's worker mends what needs the frames themselves:
the order and signs of three phases (`phases`), a switched reactor (`reactors`), a step in an
instrument (`steps`) and an offset in time (`lags`). It sends a `survey` to the propagation worker,
which looks for the fewest whole-signal faults that explain every line and bus at once (`checks`,
`search`) and words the findings (`diagnosis`).
"""
