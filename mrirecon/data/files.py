"""The data sets that are read from files: any supported format, fastMRI and SKM-TEA."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.kinds import Count, Index, Slices, Weight
from mrirecon.data.added_noise import with_noise
from mrirecon.data.as_volume import StackedSource
from mrirecon.data.axis_choice import AxisChoice
from mrirecon.data.formats.arrays.variables import companion_file
from mrirecon.data.formats.binning import FrameOptions
from mrirecon.data.formats.detect import Format, detect
from mrirecon.data.formats.guards import reading
from mrirecon.data.formats.images.dicom import Frame
from mrirecon.data.formats.images.scans import ImageSource, ImageStack, gather_stacks, open_image_file
from mrirecon.data.formats.opening import open_scans
from mrirecon.data.formats.options import COMPANIONS, ReadOptions
from mrirecon.data.formats.paths import find_inputs, open_each, rename_uniquely
from mrirecon.data.formats.raw.fastmri import open_fastmri
from mrirecon.data.formats.raw.skm_tea import open_skm_tea
from mrirecon.data.source import Source, select_slices
from mrirecon.data.subsets import choose_subset


@dataclass(frozen=True)
class Files(ReadOptions, AxisChoice, FrameOptions):
    """Scans in any supported format, which is told from each file's content. Every chosen slice is checked first."""

    path: str | None = None
    slices: Slices = None
    noise: Weight = 0

    def open(self) -> list[Source]:
        opened = open_each(self._inputs(), self._open_file)
        stacks = gather_stacks([item for item in opened if not isinstance(item, Source)])
        sources = [item for item in opened if isinstance(item, Source)]
        sources += open_each(map(ImageSource, stacks), self._checked)
        if not sources:
            raise DataError(f"{self.path} holds no grey-value images.")
        return with_noise(rename_uniquely(sources), self.noise)

    def _inputs(self) -> list[Path]:
        """A trajectory or maps that lie among the scans are not scans themselves."""
        paths = find_inputs(self.path)
        names = (getattr(self, key) for key in ("trajectory", *COMPANIONS))
        companions = [found[0].resolve() for name in names if name and (found := companion_file(name))]
        return [path for path in paths if path.resolve() not in companions] or paths

    def _open_file(self, path: Path) -> Source | ImageStack | list[Frame]:
        with reading(path):
            if detect(path) not in (Format.NIFTI, Format.DICOM):
                return self._checked(open_scans(path, self, self))
            self.allow_only([], "a NIfTI or DICOM image")
            self.refuse(["spokes_per_frame", "cardiac_phases"], "a NIfTI or DICOM image")
            return open_image_file(path)

    def _checked(self, source: Source) -> Source:
        source.info = self.narrowed(self.timed(source.info))
        for index in select_slices(self.slices, source.info):
            source.read(index)
        return source


@dataclass(frozen=True)
class FastMri:
    """fastMRI's and M4Raw's files, single- or multi-coil, with their official reference and crop."""

    path: str | None = None
    slices: Slices = None
    volume: bool = False
    acquisition: str | list[str] | None = None
    coil_count: Count | list[Count] | None = None
    whole_readout: bool = False
    noise: Weight = 0

    def open(self) -> list[Source]:
        paths = choose_subset(find_inputs(self.path), self.path, self.acquisition, self.coil_count)
        sources = _open_collection(paths, partial(open_fastmri, whole_readout=self.whole_readout), self.slices)
        sources = [StackedSource(source, self.slices, readout_axis=1) for source in sources] if self.volume else sources
        return with_noise(sources, self.noise)


@dataclass(frozen=True)
class SkmTea:
    """SKM-TEA's raw-data files, as axial slices with their stored maps and target."""

    path: str | None = None
    slices: Slices = None
    echo: Index | None = 0
    volume: bool = False
    noise: Weight = 0

    def open(self) -> list[Source]:
        if self.volume and self.echo is None:
            raise ConfigError("dataset.volume=true takes one echo. Set dataset.echo=0 or 1.")
        sources = _open_collection(find_inputs(self.path), partial(open_skm_tea, echo=self.echo), self.slices)
        sources = [StackedSource(source, self.slices, readout_axis=0) for source in sources] if self.volume else sources
        return with_noise(sources, self.noise)


def _open_collection(paths: Sequence[Path], opener: Callable[[Path], Source], slices: Slices) -> list[Source]:
    """These data sets run to terabytes, so only each file's layout and one slice are checked first."""

    def open_one(path: Path) -> Source:
        with reading(path):
            if (kind := detect(path)) is not Format.HDF5:
                raise DataError(f"it is a {kind} file, but this data set is in HDF5. Open it with dataset=file.")
            source = opener(path)
            chosen = select_slices(slices, source.info)
            source.read(chosen[len(chosen) // 2])
            return source

    return rename_uniquely(open_each(paths, open_one))
