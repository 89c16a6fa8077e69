"""What is claimed of each shipped figure, put to its results. docs/figures.md lists the claims that fail.

The figure `clusters-4` has the function `clusters_4` in its paper's module; those of no paper are in `ours`.
"""

from collections.abc import Iterable

from testbed.experiments.claims import alphabet, clusters, correlation, fading, ours
from testbed.experiments.claims.reading import Reading, Verdict
from testbed.experiments.results import Results

__all__ = ["Verdict", "tally", "verdicts"]

_PAPERS = {"alphabet": alphabet, "clusters": clusters, "correlation": correlation, "fading": fading}


def verdicts(results: Results) -> list[Verdict]:
    name = results.sweep.name
    claims = getattr(_PAPERS.get(name.partition("-")[0], ours), name.replace("-", "_"))
    return [verdict._replace(agrees=bool(verdict.agrees)) for verdict in claims(Reading(results))]


def tally(found: Iterable[Verdict]) -> str:
    """How many hold, with the papers' claims counted apart from ours."""
    agreed: dict[str, list[bool]] = {"paper": [], "testbed": []}
    for verdict in found:
        agreed[verdict.claimed_by].append(verdict.agrees)
    whose = {"paper": "the papers'", "testbed": "our own"}
    return "; ".join(f"{sum(each)} of {whose[key]} {len(each)} claims hold" for key, each in agreed.items() if each)
