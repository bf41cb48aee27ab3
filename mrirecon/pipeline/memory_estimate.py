"""An estimate of the memory that a scan needs, made before the work starts."""

import logging
import math

import torch

from mrirecon.core.errors import ConfigError
from mrirecon.core.memory import usable_bytes
from mrirecon.core.scan import Scan
from mrirecon.data.formats.guards import GIB
from mrirecon.sampling.base import Sampling
from mrirecon.sampling.radial import Radial
from mrirecon.sampling.spiral import Spiral

log = logging.getLogger(__name__)

# Complex values that auto holds for each voxel: for each coil, besides those, and more off the grid. They give its
# measured peak within a third, from 64³ to 96³ and with 1 to 12 coils.
_PER_COIL, _PER_VOXEL, _OFF_THE_GRID = 16, 90, 150
_PER_FRAME_COIL, _PER_FRAME = 5, 70  # the same for each pixel of a series
_PROCESS_BYTES = 2**29
_HOPELESS = 2  # times the memory; other methods than auto may need half as much


def bytes_needed(scan: Scan, sampling: Sampling) -> float:
    measured = scan.acquired
    off_the_grid = measured.mask is None or isinstance(sampling, Radial | Spiral)
    values = _PER_COIL * measured.coils + _PER_VOXEL + _OFF_THE_GRID * off_the_grid
    return _PROCESS_BYTES + 8 * values * math.prod(measured.shape)


def series_bytes(frame: Scan, frames: int) -> float:
    return _PROCESS_BYTES + 8 * frames * (_PER_FRAME_COIL * frame.acquired.coils + _PER_FRAME) * math.prod(
        frame.acquired.shape
    )


def require_room(scan: Scan, name: str, sampling: Sampling, separable: bool, device: torch.device) -> None:
    """Check the memory: warn if the scan is likely not to fit, and refuse if it cannot."""
    room = torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else usable_bytes()
    if (needed := bytes_needed(scan, sampling)) <= room:
        return
    fixes = ["correct.planes=true, to solve it plane by plane"] if separable else []
    fixes += ["coils.compress=4"] if scan.acquired.coils > 4 else []
    fixes += ["device=cpu"] if device.type == "cuda" else []
    fixes += ["a smaller dataset.image_size"] if scan.acquired.mask is None else []
    text = (
        f"{name} needs about {needed / GIB:.1f} GiB as one 3D problem, and there are {room / GIB:.1f}. "
        f"Use {', or '.join([*fixes, 'a machine with more memory'])}."
    )
    if needed > _HOPELESS * room:
        raise ConfigError(text)
    log.warning(text)
