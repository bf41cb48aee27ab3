"""No reconstruction: the picture that every method has to beat."""

from dataclasses import dataclass
from typing import ClassVar

from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.physics.data_consistency import from_coil_images
from mrirecon.physics.operators import DataTerm


@dataclass(frozen=True)
class ZeroFilled:
    """FᴴWy: the inverse FFT of Cartesian samples, and density-compensated gridding of radial ones."""

    needs: ClassVar[Needs] = Needs(maps=False, fills_kspace=False)

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        return from_coil_images(DataTerm(measured).zero_filled_coils)
