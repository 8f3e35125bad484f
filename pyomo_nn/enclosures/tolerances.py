"""The small numbers that bounds on networks share."""

ROUNDING = 1e-14
"""Of the sizes of its terms: more than a formula of a few dozen operations loses."""

RESOLUTION = 1e-9
"""Of its values: a narrower range may be all padding, so it is neither magnified nor split."""

TINY = 1e-300
"""Added to a divisor that may be zero. Beside any ordinary number, it rounds away."""

LEAST_SCALE = 1e-100
"""As `TINY`, where the quotient must not overflow when it is multiplied or squared."""
