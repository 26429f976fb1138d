"""One estimate of every factor and every line parameter together. docs/joint.md has the derivation.

The workers (`statistic`) cut frames into `blocks`, drop the outliers (`screening`), weigh each time
scale by its own noise (`bands`), and send a few rows for each site (`line_rows`, `current_sum`,
`voltages`, `summaries`).

The solver (`method`) keeps out what is plainly false (`admission`), lays out the unknowns (`problem`)
with their `priors`, `relations` and `loops`, solves (`fit`, `newton`, `misfit`), and writes a
`report`.
"""

from linecal.estimators.joint.method import Joint

METHOD = Joint()
