"""No reconstruction: the picture that every method has to beat."""

from dataclasses import dataclass
from typing import ClassVar

from mrirecon.methods.base import Needs, from_coil_images
from mrirecon.physics.operators import DataTerm
from mrirecon.progress import Progress
from mrirecon.scan import Measurement, Reconstruction


@dataclass(frozen=True)
class ZeroFilled:
    """FᴴWy: the inverse FFT of Cartesian samples, and density-compensated gridding of radial ones."""

    needs: ClassVar[Needs] = Needs(maps=False)

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        return from_coil_images(DataTerm(measured).zero_filled_coils)
