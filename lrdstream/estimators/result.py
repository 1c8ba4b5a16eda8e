"""What an estimator returns."""

from dataclasses import dataclass, field, replace

from lrdstream.numerics import Floats


@dataclass(frozen=True)
class Diagram:
    """The points that a line was fitted to. `used` marks those in the fit."""

    x: Floats
    y: Floats
    used: slice
    slope: float
    intercept: float
    error: Floats | None = None


@dataclass(frozen=True)
class Estimate:
    """H with its 95% interval. It is never clipped: above 1 it signals a non-stationary series."""

    hurst: float
    low: float
    high: float
    stderr: float
    scales: tuple[float, float] | None = None  # the shortest and longest span used, in slots
    diagram: Diagram | None = field(default=None, repr=False, compare=False)
    warnings: tuple[str, ...] = ()

    @classmethod
    def around(
        cls,
        hurst: float,
        stderr: float,
        scales: tuple[float, float] | None = None,
        diagram: Diagram | None = None,
    ) -> "Estimate":
        hurst, stderr = float(hurst), float(stderr)
        return cls(hurst, hurst - 1.96 * stderr, hurst + 1.96 * stderr, stderr, scales, diagram)

    def within(self, bounds: tuple[float, float]) -> "Estimate":
        """With a warning if H ran into a limit of the search."""
        if min(self.hurst - bounds[0], bounds[1] - self.hurst) > 1e-3:
            return self
        return replace(self, warnings=(f"H stopped at {self.hurst:.2f}, the limit of this method",))
