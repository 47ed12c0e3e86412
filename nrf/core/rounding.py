"""Short decimal values for derived settings, so that a resolved spec is easy to read."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded_down(value: float) -> float:
    return float(Context(prec=2, rounding=ROUND_FLOOR).create_decimal(f"{value:.12g}"))


def rounded_up(value: float) -> float:
    return float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(f"{value:.12g}"))
