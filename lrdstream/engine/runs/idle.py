"""A run that sends nothing."""

from lrdstream.engine.runs.base import Run
from lrdstream.traffic.plan import Plan


class IdleRun(Run):
    """It keeps the clock for a reverse stream."""

    @property
    def warnings(self) -> list[str]:
        return []

    async def ready(self) -> None:
        self.finished = True

    def _lay_out(self) -> None:
        """There are no slots."""

    def service(self, now: int, lead: int) -> None:
        """Nothing is due."""

    def switch(self, plan: Plan, now: int) -> None:
        self.plan = plan

    def _jump(self, failed: Run, slot: int) -> None:
        """There is nothing to pass over."""

    async def _close(self) -> None:
        """Nothing is held."""
