"""The slices of a 2D source, treated as one 3D scan."""

from dataclasses import replace

import torch

from mrirecon.core.errors import DataError
from mrirecon.core.kinds import Slices
from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.source import Source
from mrirecon.physics.fourier import fft


class StackedSource(Source):
    """A 3D source of 2D slices. k-space is transformed across them, as if they had been encoded along `z`."""

    def __init__(self, source: Source, slices: Slices, readout_axis: int) -> None:
        self.source, self.planes, self.readout_axis = source, source.chosen(slices), readout_axis
        note = f"{len(self.planes)} slices are treated as one 3D scan."
        layout = source.info.full_layout.as_volume(self.planes)
        self.info = replace(source.info, count=1, notes=(*source.info.notes, note), layout=layout)

    def chosen(self, slices: Slices) -> list[int]:
        return [0]

    def read(self, index: int) -> Scan:
        scans = [self.source.read(plane) for plane in self.planes]
        first, shape = scans[0], (len(scans), *scans[0].acquired.shape)
        mask, extent = first.acquired.mask, first.acquired.extent
        if mask is None or not all(scan.acquired.mask is not None and scan.acquired.mask.equal(mask) for scan in scans):
            raise DataError(f"The slices of {first.name} are not all sampled alike. Set dataset.volume=false.")
        maps = [scan.acquired.maps for scan in scans if scan.acquired.maps is not None]
        references = [scan.reference for scan in scans if scan.reference is not None]
        measured = Measurement(
            fft(torch.stack([scan.acquired.kspace for scan in scans], 1), axes=(1,)),
            shape,
            mask.expand(shape),
            maps=torch.stack(maps, 1) if maps else None,
            extent=None if extent is None else extent.expand(shape),
        )
        kept = (len(scans), *(first.output_shape or shape[1:]))
        reference = torch.stack(references) if references else None
        return replace(first, acquired=measured, output_shape=kept, reference=reference, readout_axis=self.readout_axis)
