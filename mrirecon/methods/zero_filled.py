"""Zero-filling and gridding: the picture that every method has to beat."""

from dataclasses import dataclass
from typing import ClassVar

from mrirecon.core.method import Needs
from mrirecon.core.progress import Progress
from mrirecon.core.scan import Measurement, Reconstruction
from mrirecon.physics.data_consistency import from_coil_images
from mrirecon.physics.operators import DataTerm


@dataclass(frozen=True)
class ZeroFilled:
    """Zero-filling, FᴴWy: the inverse FFT of Cartesian samples, and gridding with density compensation of spokes."""

    needs: ClassVar[Needs] = Needs(maps=False, fills_kspace=False)

    def reconstruct(self, measured: Measurement, progress: Progress) -> Reconstruction:
        return from_coil_images(DataTerm(measured).zero_filled_coils)
