"""The noise covariance of the coils, for prewhitening, from a file's noise scan."""

import numpy as np
import torch
from torch import Tensor

from mrirecon.data.formats.guards import to_tensor
from mrirecon.data.formats.raw.readouts import Findings, Readouts, Role

_MOST_READOUTS, _LEAST_PER_COIL, _ROUNDING = 512, 4, 1e-6


def noise_covariance(readouts: Readouts, findings: Findings) -> Tensor | None:
    """The noise covariance, up to a factor, since a noise scan may have its own bandwidth."""
    rows, coils = readouts.with_role(Role.NOISE), readouts.with_role(Role.IMAGE)["coils"].max(initial=1)
    if coils == 1 or not len(rows):
        return None
    if len(rows := rows[rows["coils"] == coils][:_MOST_READOUTS]):
        noise = to_tensor(np.concatenate(readouts.read(rows), axis=1), "its noise scan").to(torch.complex128)
        powers = torch.linalg.eigvalsh(covariance := noise @ noise.mH)
        if noise.shape[1] >= _LEAST_PER_COIL * coils and powers[0] > _ROUNDING * powers[-1]:
            findings.notes.append(f"Its noise scan of {noise.shape[1]} samples serves to whiten the coils.")
            return (covariance / powers.mean()).to(torch.complex64)
    findings.notes.append("Its noise scan is not used: it is too short, or does not cover every coil.")
    return None
