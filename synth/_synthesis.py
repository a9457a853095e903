"""The search for the best controller of a family."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bitloop.analysis._system import Floats
from bitloop.synth._assessment import Assessment, assess
from bitloop.synth._family import Family
from bitloop.synth._scorer import Scorer
from bitloop.synth._swarm import Progress, Search, paper_swarm, scaled_swarm

_EVALUATIONS = 6000
_AS_ESTIMATED = 1.07
"""A finalist whose certified objective is this close to its estimate needs no rival. `auto` may give up 5%."""


class Synthesis(NamedTuple):
    best: Assessment
    search: Search


def synthesize(family: Family, progress: Progress | None = None, also: Sequence[Floats] = ()) -> Synthesis:
    """Search on estimates, and then certify the finalists. `also` holds more positions to start from."""
    task, score = family.task, Scorer(family)
    if task.paper_swarm:
        search = paper_swarm(score, family.start, seed=task.seed, progress=progress)
    else:
        lower, upper = family.bounds
        search = scaled_swarm(
            score,
            family.start,
            family.scale,
            seed=task.seed,
            evaluations=task.evaluations or _EVALUATIONS,
            lower=lower,
            upper=upper,
            also=[*family.other_starts, *also],
            progress=progress,
        )
    judged: list[tuple[tuple[float, ...], Assessment]] = []
    for position in [*search.finalists, family.start]:
        candidate = assess(family, position)
        rank = _rank(candidate, score)
        judged.append((rank, candidate))
        cheapened = "radius" in task.goals.require  # then the structure, not the gains, sets the radius
        if search.interrupted or (not any(rank[:-1]) and (cheapened or rank[-1] <= _AS_ESTIMATED * search.value)):
            break
    return Synthesis(min(judged, key=lambda each: each[0])[1], search)


def _rank(candidate: Assessment, score: Scorer) -> tuple[float, ...]:
    """Least first: what is unsafe, then what misses a limit, then what is unproved, then by the objective."""
    certificate = candidate.certificate
    missed = sum(math.log(min(miss.value, 1e300) / miss.limit) for miss in candidate.misses)
    objective = candidate.objective_against(score.baseline)
    unsafe = certificate.radius is None, certificate.overflow == "violated"
    return *unsafe, missed, certificate.overflow == "unknown", math.inf if objective is None else objective
