"""Compare mrirecon with BART and SigPy on any image: python scripts/benchmark.py [IMAGE.nii.gz] [options]

All get the same undersampled k-space. BART's and SigPy's weights are searched against the reference, so they stand for
an expert's best effort; mrirecon runs with its defaults. Every image is scaled onto the reference before it is scored,
and every time is that of whole processes. BART is skipped if `bart` is not on the PATH.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
import torch

import mrirecon
from mrirecon.physics.fourier import crop_like_fastmri
from mrirecon.physics.nufft import Nufft

WEIGHTS = (0.0003, 0.001, 0.003, 0.01)
Trial = tuple[str, list[str], Callable[[], np.ndarray]]  # its settings, its commands, and how to read its image

SIGPY = """
import sys, numpy as np, sigpy.mri
scan = dict(np.load("scan.npz"))
kspace, maps, radial = scan["kspace"], scan["maps"], "coord" in scan
if len(kspace) > 1:
    maps = sigpy.mri.app.EspiritCalib(kspace, int(scan["acs"]), crop=0.8, show_pbar=False).run()
options = {"coord": scan["coord"], "weights": scan["weights"]} if radial else {}
method = sigpy.mri.app.TotalVariationRecon if radial else sigpy.mri.app.L1WaveletRecon
np.save("image.npy", method(kspace, maps, float(sys.argv[1]), max_iter=200, show_pbar=False, **options).run())
"""


def write_cfl(stem: Path, array: np.ndarray) -> None:
    stem.with_suffix(".hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape)) + "\n")
    array.astype(np.complex64).ravel("F").tofile(stem.with_suffix(".cfl"))


def write_inputs(folder: Path, measured: mrirecon.Measurement, scale: float, acs: int) -> None:
    kspace, maps = measured.kspace.numpy() / scale, np.ones((1, *measured.shape), np.complex64)
    extra = {}
    if measured.trajectory is None:
        write_cfl(folder / "scan", kspace.transpose(1, 2, 0)[:, :, None])
    else:
        weights = Nufft(measured.trajectory, measured.shape).density_compensation().numpy()
        extra = {"coord": measured.trajectory.numpy(), "weights": weights}
        write_cfl(folder / "scan", kspace.T[None, ..., 0])
        write_cfl(folder / "trajectory", np.pad(extra["coord"].T, ((0, 1), (0, 0), (0, 0))))
        write_cfl(folder / "weights", np.sqrt(weights).T[None])
    write_cfl(folder / "maps", maps[0])
    np.savez(folder / "scan.npz", kspace=kspace, maps=maps, acs=acs, **extra)
    (folder / "by_sigpy.py").write_text(SIGPY)


def bart_trials(folder: Path, measured: mrirecon.Measurement) -> Iterator[Trial]:
    def read() -> np.ndarray:
        return np.fromfile(folder / "image.cfl", np.complex64).reshape(measured.shape, order="F")

    calibrate = ["bart ecalib -m1 scan maps"] * (measured.coils > 1)
    radial = "" if measured.trajectory is None else "-p weights -t trajectory"
    for weight in WEIGHTS:
        for options in (f"-e -i100 -R W:3:0:{weight}", f"-i200 -u{30 * weight:g} -R T:3:0:{weight}"):
            yield options, [*calibrate, f"bart pics -d0 -S -w1 {options} {radial} scan maps image"], read


def sigpy_trials(folder: Path) -> Iterator[Trial]:
    for weight in WEIGHTS:
        yield f"lamda={weight}", [f"python by_sigpy.py {weight}"], lambda: np.load(folder / "image.npy")


def own_trial(folder: Path, measured: mrirecon.Measurement, method: str) -> Trial:
    def read() -> np.ndarray:
        with h5py.File(folder / method / "reconstructions/scan.h5") as file:
            return file["reconstruction"][0]

    command = f"python -m mrirecon method={method} dataset=file dataset.path=scan.cfl logger=none output={method}"
    if measured.trajectory is not None:
        command += f" dataset.trajectory=trajectory.cfl dataset.image_size={measured.shape[0]}"
    return "defaults", [command], read


def run(folder: Path, trial: Trial, reference: torch.Tensor) -> tuple[float, float, float, str]:
    settings, commands, read = trial
    start = time.perf_counter()
    for command in commands:
        words = [sys.executable if word == "python" else word for word in command.split()]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
        if done.returncode:
            sys.exit(f"{command} failed:\n{done.stderr[-1000:]}")
    seconds = time.perf_counter() - start
    image = crop_like_fastmri(torch.from_numpy(np.abs(read())), reference.shape).double()
    scores = mrirecon.score(image * (image * reference).sum() / image.square().sum(), reference)
    return scores.psnr, scores.ssim, seconds, settings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("image", nargs="?", help="a NIfTI file or DICOM folder; the demo by default")
    parser.add_argument("--slice", type=int, help="the middle one by default")
    parser.add_argument("--sampling", default="golden", help="radial ones use 1 coil, Cartesian ones 8")
    parser.add_argument("-R", type=float, default=8)
    parser.add_argument("--acs", type=int, default=24)
    parser.add_argument("--noise", type=float, default=0.0)
    parser.add_argument("--methods", nargs="+", help="of mrirecon")
    options = parser.parse_args()

    radial = options.sampling in ("golden", "uniform", "limited", "random", "stratified")
    source = {"dataset": "images", "path": options.image} if options.image else {"dataset": "demo"}
    slices = "middle" if options.slice is None else options.slice
    scan = next(mrirecon.load(**source, slices=slices, coils=1 if radial else 8, phase=not radial, noise=options.noise))
    sampled = mrirecon.undersample(scan, options.sampling, R=options.R, acs=options.acs)
    measured, reference = sampled.measured, sampled.reference
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder, measured, float(reference.max()), options.acs)
        methods = options.methods or [
            "zero_filled",
            "auto",
            *(["cs_tv", "nerf_radial"] if radial else ["cs_wavelet", "imjense"]),
        ]
        contenders = {method: [own_trial(folder, measured, method)] for method in methods}
        contenders["SigPy"] = list(sigpy_trials(folder))
        if shutil.which("bart"):
            contenders["BART"] = list(bart_trials(folder, measured))
        print("| | PSNR (dB) | SSIM | Time (s) | Settings |\n|---|---|---|---|---|")
        for label, trials in contenders.items():
            psnr, ssim, seconds, settings = max(run(folder, trial, reference) for trial in trials)
            print(f"| {label} | {psnr:.2f} | {ssim:.3f} | {seconds:.1f} | {settings} |", flush=True)


if __name__ == "__main__":
    try:
        main()
    except mrirecon.MriReconError as error:
        sys.exit(f"error: {error}")
