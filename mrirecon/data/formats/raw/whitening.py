"""Whitening the coils by a file's noise scan."""

from dataclasses import dataclass

import numpy as np

from mrirecon.data.formats.guards import to_tensor
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.raw.readouts import Readouts, Role


@dataclass(frozen=True)
class Whitening:
    """The coil mixing that makes noise uncorrelated and equal, and keeps its mean power. `None` mixes nothing."""

    matrix: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __call__(self, kspace: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return kspace if self.matrix is None else np.tensordot(self.matrix, kspace, 1)


def whitening_from_noise(readouts: Readouts, options: ReadOptions) -> Whitening:
    rows, coils = readouts.with_role(Role.NOISE), readouts.with_role(Role.IMAGE)["coils"].max(initial=1)
    if coils == 1 or not len(rows):
        return Whitening()
    if options.maps:
        return Whitening(notes=("Did not whiten the coils, because dataset.maps describes them as they are.",))
    if len(rows := rows[rows["coils"] == coils][:512]):
        noise = to_tensor(np.concatenate(readouts.read(rows), axis=1), "its noise scan").numpy().astype(np.complex128)
        powers, modes = np.linalg.eigh(noise @ noise.conj().T)
        if noise.shape[1] >= 4 * coils and powers[0] > 1e-6 * powers[-1]:
            matrix = (modes * np.sqrt(powers.mean() / powers)) @ modes.conj().T
            return Whitening(matrix.astype(np.complex64), (f"Whitened the coils with {noise.shape[1]} noise samples.",))
    return Whitening(notes=("Did not whiten the coils: the noise scan is too short, or does not cover every coil.",))
