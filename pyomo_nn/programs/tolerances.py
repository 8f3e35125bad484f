"""The small numbers that several modules share. One that a single module needs is named there."""

TINY = 1e-300
"""Keeps a divisor off zero, and is too small to change any other."""

LEAST_SCALE = 1e-100
"""As `TINY`, where the quotient must not overflow when it is multiplied or squared."""

LAST_DIGITS = 1e-15
"""The share of a number that a few products or quotients can lose."""

NOISE = 1e-14
"""A number below this share of those it was computed from is left over from rounding."""

ROUNDING = 1e-12
"""Numbers that differ by this share of the terms they were computed from may be equal."""

NEGLIGIBLE = 1e-9
"""A share far above rounding, and far below what a solver notices: ranges this thin are points."""

EMPTY_MARGIN = 1e-9
"""A set counts as empty only if it misses by this share. In doubt, a disjunct is kept."""

FINE = 1e-9
"""The tolerance of an LP whose duals become bounds or cuts. HiGHS takes little less."""

USUAL = 1e-7
"""The tolerance of any other LP, as HiGHS has it by default."""

FEASIBLE = 1e-6
"""What a MIP solver lets a row of unit size miss by."""
