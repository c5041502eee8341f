"""Which short cuts an update takes through its linear programs."""

from tubegen.compiler.build import Build

# From this many variables on, a program costs enough to be worth a short cut.
_COSTLY = 4
# The most entries of a tableau, which lies on the stack.
_TABLEAU = 2**14


def has_tableau(build: Build) -> bool:
    layout, width = build.layout, build.source.problem.Bw.shape[1]
    suits = layout.support == "facets" and _COSTLY <= width < layout.set_size <= _TABLEAU // width
    return suits and _has_memory(build)


def has_pairs(build: Build) -> bool:
    """Whether the facets are as many as a box has. Each update looks whether they do pair off."""
    return has_tableau(build) and build.layout.set_size == 2 * build.source.problem.Bw.shape[1]


def keeps_evidence(build: Build) -> bool:
    problem = build.source.problem
    return problem.terminal_set is True and len(problem.A) >= _COSTLY and _has_memory(build)


def _has_memory(build: Build) -> bool:
    """Single precision is for small targets, so it does without the short cuts and their memory."""
    return build.tables is None and not build.precision.is_single
