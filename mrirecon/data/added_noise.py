"""Added noise, `dataset.noise`, for measured scans: a noisier scan of the same subject, with the first as reference."""

from dataclasses import replace

from mrirecon.core.kinds import Slices
from mrirecon.core.scan import Scan
from mrirecon.data.source import Source
from mrirecon.physics.fourier import root_sum_of_squares
from mrirecon.physics.operators import DataTerm


class Noisier(Source):
    """A source whose scans get noise as they are sampled. One level serves all, as it does in a scanner."""

    def __init__(self, source: Source, share: float) -> None:
        self.source = source
        middle = source.read(source.info.count // 2).acquired
        self.level = share * float(root_sum_of_squares(DataTerm(middle).zero_filled_coils).max())
        self.info = replace(source.info, notes=(*source.info.notes, f"Noise of {share:g} of the peak is added."))

    def read(self, index: int) -> Scan:
        return replace(self.source.read(index), noise=self.level)

    def coils(self, index: int) -> int:
        return self.source.coils(index)

    def chosen(self, slices: Slices) -> list[int]:
        return self.source.chosen(slices)


def with_noise(sources: list[Source], share: float) -> list[Source]:
    """`share` is the standard deviation of the real and of the imaginary part, over the middle scan's peak."""
    return [Noisier(source, share) for source in sources] if share else sources
