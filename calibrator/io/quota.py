"""A bound on things that are cheap for a few outputs and ruinous for thousands."""

from weakref import WeakSet


class Quota:
    """Lets only so many objects at a time hold something scarce, such as a file descriptor.

    An object that is refused works in a slower way that needs none. One that is garbage gives up its claim.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._holders: WeakSet[object] = WeakSet()

    def claim(self, holder: object) -> bool:
        """Whether ``holder`` may have one. Threads that claim at the same moment may each get the last."""
        if len(self._holders) >= self.size:
            return False
        self._holders.add(holder)
        return True

    def release(self, holder: object) -> None:
        self._holders.discard(holder)
