"""Which lines' evidence travels with the results."""

from collections.abc import Callable

from linecal.model.evidence import LineEvidence
from linecal.model.network import Network
from linecal.model.results import Results
from linecal.pipeline.verdict.judge import by_attention, judged

MOST_WITH_EVIDENCE = 50
"""A line's evidence is ten times the rest of its entry, and nobody studies more lines than this at once."""


def with_bounded_evidence(
    network: Network, results: Results, in_full: Callable[[str], LineEvidence | None] = lambda _: None
) -> Results:
    """The lines that most need a look get their evidence `in_full`, and are judged again, since the
    remembered days count against a value too. The others keep only the split of their uncertainty."""
    having = by_attention(network, (line for line in results.lines if line.evidence))
    shown = [
        line.model_copy(update={"evidence": evidence})
        for line in having[:MOST_WITH_EVIDENCE]
        if (evidence := in_full(line.id))
    ]
    changed = {line.id: line for line in judged(network, results.model_copy(update={"lines": shown})).lines}
    for line in having[MOST_WITH_EVIDENCE:]:
        if (own := line.evidence) and (own.periods or own.trace or own.days):
            changed[line.id] = line.model_copy(update={"evidence": LineEvidence(scale_share=own.scale_share)})
    return results.model_copy(update={"lines": [changed.get(line.id, line) for line in results.lines]})
