import shlex

import h5py
import numpy as np
import pytest
from PIL import Image
from scan_files import assert_close, coil_images, fft, fourier_sum, rss, spokes, write_npy

from mrirecon.cli.main import main

IMAGES = coil_images()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_undersampled_scan_is_described_and_drawn(tmp_path, capsys):
    lines = np.arange(24) - 12
    write_npy(tmp_path / "scan.npy", fft(IMAGES) * ((lines % 4 == 0) | (abs(lines) < 3)))
    assert main(["inspect", "scan.npy"]) == 0
    text = capsys.readouterr().out
    for fact in ("NumPy npy", "coil 4, y 32, x 24", "R = 2.40", "32 × 5 at the centre", "no score"):
        assert fact in text
    assert np.array(Image.open(tmp_path / "outputs/inspect/scan.png")).max() == 255


def test_a_radial_scan_is_described(tmp_path, capsys):
    write_npy(tmp_path / "scan.npy", fourier_sum(coil_images((32, 32), 1), spokes(10)))
    assert main(["inspect", "dataset.path=scan.npy", "dataset.angle_step=golden", "output=look"]) == 0
    assert "radial, 10 spokes of 32 samples, R = 5.00" in capsys.readouterr().out
    assert (tmp_path / "look/scan.png").exists()


def test_the_printed_command_reconstructs_the_file(tmp_path, capsys):
    path = write_npy(tmp_path / "Jörg's scan, day=2 [a].npy", fft(IMAGES))
    assert main(["inspect", path.name, "dataset.axes=[coil,x,y]"]) == 0
    program, *words = shlex.split(capsys.readouterr().out.splitlines()[-1])
    assert program == "mrirecon"
    assert main([*words, "method=zero_filled", "logger=none", "output=run"]) == 0
    with h5py.File(tmp_path / "run/reconstructions" / f"{path.stem}.h5") as file:
        assert_close(file["reconstruction"][0], rss(IMAGES).T)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "Usage"),
        (["a.h5", "b.h5"], "Quote a glob"),
        (["a.h5"], "does not exist"),
        (["a.h5", "dataset=demo"], "reads files"),
        (["a.h5", "dataset.axis=[y,x]"], "dataset.axes"),
    ],
)
def test_wrong_commands_name_the_cause(arguments, cause, capsys):
    assert main(["inspect", *arguments]) != 0
    assert cause in capsys.readouterr().err
