"""What all geometries share, and tables that are looked up by the type of a geometry."""

import math
import sys
from collections.abc import Mapping
from typing import Any, ClassVar, Self, SupportsIndex, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctpddr.choices import count, number, one_of, positive
from ctpddr.errors import InputError
from ctpddr.geometry.angles import checked_angles

T = TypeVar("T")

_TYPES: dict[str, type["Geometry"]] = {}


class Geometry:
    """Where the pixels, the rays and the bins lie. Instances are immutable and compare by value.

    Attributes:
        beam: Its name in a summary.
        ndim: The axes of one image.
        separable: Whether each row of a volume's data sees just one slice, as `plane` does.
        full_arc: The radians over which a count of views is spread.
        arguments: Those of the constructor, each of which is kept under its name.
        recorded: Whether any process can build it from its `record`. This is not inherited.
    """

    beam: ClassVar[str]
    ndim: ClassVar[int] = 2
    separable: ClassVar[bool] = False
    full_arc: ClassVar[float] = math.pi
    recorded: ClassVar[bool] = False
    arguments: ClassVar[tuple[str, ...]] = (
        "size", "angles", "bins", "bin_width", "pixel_size", "center",
    )  # fmt: skip

    size: tuple[int, ...]
    angles: NDArray[np.float64]
    bins: int
    bin_width: float
    pixel_size: float
    center: float

    def __init__(
        self,
        size: int | tuple[int, ...],
        angles: int | ArrayLike,
        bins: int | None = None,
        bin_width: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
    ) -> None:
        require_constant(angles=angles, bin_width=bin_width, pixel_size=pixel_size, center=center)
        fields = vars(self)
        fields["size"] = self._checked_size(size)
        fields["angles"] = checked_angles(angles, self.full_arc)
        fields["bin_width"] = positive("bin_width", bin_width)
        fields["pixel_size"] = positive("pixel_size", pixel_size)
        shadow = self._shadow(max(self.size[-2:]) * self.pixel_size)
        covering = max(1, math.ceil(shadow / self.bin_width - 1e-9))
        fields["bins"] = covering if bins is None else count("bins", bins)
        fields["center"] = (self.bins - 1) / 2 if center is None else number("center", center)

    def __init_subclass__(cls, recorded: bool = False) -> None:
        _TYPES.setdefault(cls.__name__, cls)
        cls.recorded = recorded

    @property
    def views(self) -> int:
        """The number of angles."""
        return len(self.angles)

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        """The shape of one problem's data, which ends in (views, bins)."""
        return self.views, self.bins

    @property
    def magnification(self) -> float:
        """How much larger an object on the axis appears on the detector."""
        return 1.0

    @property
    def focal_length(self) -> float:
        """The distance from the source to the detector, in bins."""
        return math.inf

    @property
    def widest_image(self) -> float:
        """The side in pixels of the largest image that the source stays clear of."""
        return math.inf

    @property
    def plane(self) -> "Geometry":
        """The 2D geometry in the plane of rotation."""
        return self

    @property
    def center_slice(self) -> float:
        """The fractional slice of a volume that lies at z = 0."""
        return (self.size[0] - 1) / 2

    def rays(self, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, s) of the lines  x cos n + y sin n = s  to these fractional bins, in each view."""
        raise InputError(f"a {type(self).__name__} does not say its rays; define `rays` on it")

    def projection_matrices(self) -> np.ndarray:
        """(views, 2, 3): with (a, b) = matrix @ (1, i, j), pixel (i, j) falls a / b from `center`.

        a is a length, and b is the inverse of the magnification there.
        """
        raise InputError(f"a {type(self).__name__} has no `projection_matrices`; define them")

    def elevations(self, rows: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a volume's rays to these fractional rows and bins: z at the axis, and the slope.

        Both are (rows, bins). Seen from above, each ray is one of `plane`.
        """
        raise InputError(f"a {type(self).__name__} has no `elevations`; define them")

    def part(self, slices: range, rows: range) -> "Geometry":
        """Some slices of a volume, as some rows see them. Either may reach past the ends."""
        raise InputError(f"a {type(self).__name__} cannot be cut into slabs; define `part` on it")

    def record(self) -> dict[str, Any]:
        """Its entry in a record: the type and the arguments, as plain JSON."""
        values = {name: np.asarray(getattr(self, name)).tolist() for name in self.arguments}
        angles = values.pop("angles")
        return {"type": type(self).__name__, **values, "angles": angles}

    @staticmethod
    def from_record(entry: Mapping[str, Any]) -> "Geometry":
        """The inverse of `record`."""
        kind = _TYPES[one_of("the geometry's type", entry.get("type"), list(_TYPES))]
        return kind(**{name: entry[name] for name in kind.arguments})

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some constructor arguments changed."""
        return type(self)(**{name: getattr(self, name) for name in self.arguments} | changes)

    def _lateral(self) -> np.ndarray:
        """(views, 3): the coefficients of (1, i, j) in a pixel's distance along the detector."""
        top, left = ((side - 1) / 2 for side in self.size[-2:])
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        return self.pixel_size * np.stack([top * sin - left * cos, -sin, cos], axis=1)

    def _shadow(self, diameter: float) -> float:
        """The width on the detector of a centred disc."""
        return diameter

    def _checked_size(self, size: Any) -> tuple[int, ...]:
        sides = tuple(size) if np.ndim(size) == 1 else (size,) * self.ndim
        if len(sides) != self.ndim:
            names = ", ".join(("depth", "height", "width")[-self.ndim :])
            raise InputError(f"size is {size!r}; give one side or ({names})")
        return tuple(count("size", side) for side in sides)

    def _key(self) -> tuple[Any, ...]:
        scalars = (getattr(self, name) for name in self.arguments if name != "angles")
        return (type(self), self.angles.tobytes(), *scalars)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """With no NumPy array in it, which `torch.load(..., weights_only=True)` would refuse."""
        return (restore, (self.record(),)) if self.recorded else super().__reduce_ex__(protocol)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a geometry cannot be changed; use geometry.replace({name}=...)")

    def __repr__(self) -> str:
        shown = {name: repr(getattr(self, name)) for name in self.arguments}
        shown["angles"] = f"<{self.views} views>"
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"


class ByGeometry(dict[type[Geometry], T]):
    """A table with an entry for each type of geometry. A subclass inherits its parent's."""

    def __init__(self, what: str) -> None:
        self.what = what

    def of(self, geometry: Geometry) -> T:
        """The entry for this geometry. An unknown type is an error."""
        for kind in type(geometry).__mro__:
            if kind in self:
                return self[kind]
        known = " or ".join(f"a {kind.__name__}" for kind in self)
        raise InputError(f"there is no {self.what} for a {type(geometry).__name__}; give {known}")


def require_geometry(value: Any) -> Geometry:
    """Return `value` if it is a geometry."""
    if not isinstance(value, Geometry):
        raise InputError(
            f"the geometry is a {type(value).__name__}; give a ParallelBeam, FanBeam or ConeBeam"
        )
    return value


def require_constant(**values: Any) -> None:
    """Refuse tensors that autograd follows, whose derivative would be lost in silence."""
    torch: Any = sys.modules.get("torch")
    for name, value in values.items():
        for part in value if isinstance(value, list | tuple) else [value]:
            if hasattr(part, "requires_grad") and (
                part.requires_grad or torch.autograd.forward_ad.unpack_dual(part)[1] is not None
            ):
                raise InputError(
                    f"there is no gradient with respect to {name}; detach it, or give plain numbers"
                )


def restore(entry: Mapping[str, Any]) -> Geometry:
    """What a pickle calls, so its address must stay. It checks all that a constructor does."""
    return Geometry.from_record(entry)
