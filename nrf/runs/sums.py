"""The pieces of perturbation theory's sums: computing them, and keeping each in a file."""

from collections import deque
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from pathlib import Path

import numpy as np

from nrf.core.arrays import Complexes
from nrf.core.formula import Summation
from nrf.core.progress import Progress
from nrf.errors import RunError
from nrf.runs.backend import Backend
from nrf.runs.hdf5 import UNREADABLE, has_checksum, new_hdf5, open_hdf5
from nrf.solvers.base import Cost


class StoredSum:
    """One sum in a folder `sums/`. Its `name` is a hash of all that it depends on."""

    def __init__(self, folder: Path, name: str, pieces: int) -> None:
        self.name, self.paths = name, [folder / f"{name}-{piece}.h5" for piece in range(pieces)]

    def _read(self, piece: int) -> Complexes | None:
        path = self.paths[piece]
        try:
            if has_checksum(path):
                with open_hdf5(path) as file:
                    if file.attrs["name"] == path.name:
                        return np.asarray(file["sum"][()])
        except PermissionError:
            raise RunError(f"cannot read {path}: permission denied. Make it readable.") from None
        except UNREADABLE:
            pass
        return None

    def missing(self) -> list[int]:
        """Return the pieces that are absent or damaged."""
        return [piece for piece in range(len(self.paths)) if self._read(piece) is None]

    def total(self) -> Complexes | None:
        """Return the sum, which is rounded alike however it was computed; None if it lacks any."""
        total = np.zeros((), complex)
        for values in map(self._read, range(len(self.paths))):
            if values is None:
                return None
            total = total + values
        return total

    def compute(
        self, summation: Summation, pieces: Iterable[int], backend: Backend, advance: Progress
    ) -> None:
        """Compute some pieces, and save each as it finishes."""
        waiting, running = deque(pieces), dict[Future[Complexes], int]()
        cost = Cost(summation.seconds / summation.pieces, "kernel")
        backend.begin(summation, cost, len(waiting), len(waiting))
        try:
            while waiting or running:
                while waiting and len(running) < 2 * backend.backlog:
                    running[backend.submit(waiting[0])] = waiting[0]
                    waiting.popleft()
                finished = wait(running, 1.0, FIRST_COMPLETED).done
                for future in finished:
                    self._save(running.pop(future), _result(future, backend))
                advance(len(finished))
        finally:
            for future in running:
                future.cancel()
            if running:
                backend.abandon()

    def _save(self, piece: int, values: Complexes) -> None:
        with new_hdf5(self.paths[piece], "", checksum=True) as file:
            file.attrs["name"], file["sum"] = self.paths[piece].name, values


def _result(future: Future[Complexes], backend: Backend) -> Complexes:
    try:
        return future.result()
    except (Exception, CancelledError) as error:
        if isinstance(error, CancelledError) or backend.lost_worker(error):
            raise RunError(
                "a worker has gone away, or run out of memory. What has finished is saved; repeat "
                "the command to go on."
            ) from None
        raise
