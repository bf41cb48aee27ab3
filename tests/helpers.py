import math
import textwrap
from pathlib import Path

import h5py
import pytest
import torch

import mrirecon


def random_complex(*shape, seed=0, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def relative_error(found, expected):
    found, expected = torch.as_tensor(found), torch.as_tensor(expected)
    return float((found - expected).norm() / expected.norm())


def exact_fourier_matrix(trajectory, shape):
    """The Fourier sum written out, in double precision: a row for each sample and a column for each pixel."""
    lines = [(torch.arange(size, dtype=torch.float64) - size // 2) / size for size in shape]
    pixels = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape))
    phase = trajectory.double().reshape(-1, len(shape)) @ pixels.T
    return torch.exp(-2j * math.pi * phase) / math.sqrt(len(pixels))


def as_scan(kspace, noise=0.0, **extra):
    shape = tuple(kspace.shape[1:])
    return mrirecon.Scan(mrirecon.Measurement(kspace, shape, torch.ones(shape, dtype=torch.bool), **extra), noise=noise)


def demo_scan(size=48, **settings):
    return next(mrirecon.load("demo", image_size=size, **settings))


def coil_scan(size=64, coils=8, **settings):
    return demo_scan(size, coils=coils, phase=True, **settings)


def psnr(sampled, method, **settings):
    return mrirecon.score(mrirecon.reconstruct(sampled.measured, method, **settings).magnitude, sampled.reference).psnr


def stored(folder, name="colin27", key="reconstruction"):
    with h5py.File(folder / "reconstructions" / f"{name}.h5") as file:
        return file[key][()]


def write(files):
    """Text files by their paths, with their folders."""
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(textwrap.dedent(text))


@pytest.fixture(autouse=True)
def blank_pictures(monkeypatch):
    """For the tests of whichever file imports it. At their sizes, drawing takes half of a run."""
    monkeypatch.setattr("mrirecon.evaluation.figures.save_panels", lambda *_: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch())
