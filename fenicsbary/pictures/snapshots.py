"""What the pictures need to know of a run."""

from collections.abc import Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.subcells import Subcells
from fenicsbary.methods.protocols import Record


class Snapshots(Protocol):
    """Whole fields with a row for each Gauss point, by names such as "barycenter" and "rho/INPUT/STEP"."""

    summary: dict[str, Any]
    degree: int
    box: Box | None
    times: Array  # of the steps

    @property
    def dimension(self) -> int: ...

    @property
    def history(self) -> Sequence[Record]: ...

    @property
    def frame_times(self) -> Array:
        """The animation has more frames than there are steps."""

    def frame(self, index: int, number: int) -> Array: ...

    def subcells(self) -> Subcells: ...

    def thumbnail(self, most: int) -> "Snapshots":
        """A large volume, averaged down to at most `most` voxels along each axis."""

    def get(self, name: str) -> NDArray[Any] | None: ...

    def __getitem__(self, name: str) -> NDArray[Any]: ...

    def __contains__(self, name: str) -> bool: ...
