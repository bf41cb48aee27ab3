"""A stack of images, from which k-space can be simulated."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from mrirecon.data.formats.guards import reading, to_tensor
from mrirecon.data.source import SourceInfo


class ImageStack(ABC):
    """The slices of one NIfTI file or DICOM series. It keeps no file open, so it can be pickled."""

    info: SourceInfo

    def read(self, index: int) -> Tensor:
        """Slice `index` as `(y, x)` float32 or complex64, in the file's axis order."""
        index = range(self.info.count)[index]
        with reading(self.info.files[0]):
            values = self.load(index)
            return to_tensor(values, f"slice {index}", np.complex64 if np.iscomplexobj(values) else np.float32)

    @abstractmethod
    def load(self, index: int) -> np.ndarray:
        """Slice `index`, unchecked."""
