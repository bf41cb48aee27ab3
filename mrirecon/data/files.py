"""The data sets that are read from files: any supported format, fastMRI and SKM-TEA."""

from dataclasses import dataclass

from mrirecon.config.kinds import Slices
from mrirecon.data.formats.arrays import open_array
from mrirecon.data.formats.detect import detect
from mrirecon.data.formats.guards import reading
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.paths import find_inputs
from mrirecon.data.source import Source


@dataclass(frozen=True)
class Files(ReadOptions):
    """Scans in any supported format, which is told from each file's content."""

    path: str | None = None
    slices: Slices = None

    def open(self) -> list[Source]:
        sources: list[Source] = []
        for path in find_inputs(self.path):
            with reading(path):
                sources.append(open_array(path, detect(path), self))
        return sources
