"""Limits that are worked out in floating point, and that a user may type exactly."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context

SLACK = 1e-13  # covers a few operations, and settings that were written out to 15 digits


def exceeds(value: float, limit: float) -> bool:
    """By more than rounding can explain. `limit` is not negative."""
    return value > limit * (1 + SLACK)


def rounded_down(most: float, digits: int) -> float:
    """An upper limit for a message: short, and not refused when it is typed back."""
    return float(Context(digits, ROUND_FLOOR).create_decimal(f"{most:.15g}"))


def rounded_up(least: float, digits: int) -> float:
    """The same for a lower limit."""
    return float(Context(digits, ROUND_CEILING).create_decimal(f"{least:.15g}"))
