"""What the tests run in the process that has the emulated device. Each returns plain values."""

import contextlib
import gc
import io
import json
import os
from pathlib import Path

import emulation
import torch
from helpers import coil_scan, relative_error

import mrirecon

DEVICE = f"{emulation.KIND}:0"


def start():
    torch.set_num_threads(1)
    emulation.install()


def command(words, folder, doubles=True):
    """The exit code and what was printed."""
    from mrirecon.cli.main import main

    os.chdir(folder)
    printed = io.StringIO()
    with emulation.rules(doubles), contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        return main(words), printed.getvalue()


def run_on_both(line, folder, doubles):
    """The metrics on the device and on the CPU."""
    from mrirecon.runs.volumes import Volume

    Volume._draw = lambda *_: None
    found = []
    for device in ("auto", "cpu"):
        code, printed = command([*line.split(), "logger=none", f"device={device}", f"output={device}"], folder, doubles)
        assert code == 0, printed
        found.append(json.loads(Path(device, "metrics.json").read_text()))
    return found


def added_waits(method, sampling, settings, key):
    """By line, the waits that three more steps add."""
    from mrirecon.fitting import loss_reports

    loss_reports._MOST_SECONDS = float("inf")
    coils = 1 if settings.get("renderer") == "rays" else 2
    measured = mrirecon.undersample(
        coil_scan(16, coils), sampling, R=2, acs=None if sampling == "golden" else 8
    ).measured
    counts = []
    for steps in (1, 4):
        with emulation.rules() as rules:
            mrirecon.reconstruct(measured, method, **settings, **{key: steps})
        counts.append(rules.waits)
    return dict(counts[1] - counts[0])


def undersampled(sampling):
    """The devices of what comes of a scan on the device, and how far that is from the CPU's."""
    scan = coil_scan(24, 2, noise=0.01)
    wanted = mrirecon.undersample(scan, sampling, R=2, acs=None if sampling == "golden" else 6)
    with emulation.rules(doubles=False):
        moved = mrirecon.Scan(scan.acquired.to(DEVICE), reference=wanted.reference.to(DEVICE), noise=scan.noise)
        found = mrirecon.undersample(moved, sampling, R=2, acs=None if sampling == "golden" else 6)
        tensors = (found.reference, found.coil_images, *vars(found.measured).values())
        devices = {str(tensor.device) for tensor in tensors if isinstance(tensor, torch.Tensor)}
        psnr = mrirecon.score(mrirecon.reconstruct(found.measured, "sense").magnitude, found.reference).psnr
        return devices, relative_error(found.measured.kspace.cpu(), wanted.measured.kspace), psnr


def with_numpy_arrays(sampling):
    """How far the image of k-space on the device, with everything else as NumPy's float64, is from the CPU's."""
    measured = mrirecon.undersample(coil_scan(24, 2), sampling, R=2, acs=None if sampling == "golden" else 8).measured
    name = "trajectory" if sampling == "golden" else "mask"
    arrays = {name: getattr(measured, name).double().numpy()}
    with emulation.rules(doubles=False):
        mixed = mrirecon.Measurement(measured.kspace.to(DEVICE), measured.shape, crop=measured.crop, **arrays)
        found = mrirecon.reconstruct(mixed, "sense").magnitude
    return relative_error(found, mrirecon.reconstruct(measured, "sense", device="cpu").magnitude)


def left_on_device(method, settings):
    """How many of the device's tensors a result keeps alive, and how far its field then draws from its image."""
    measured = mrirecon.undersample(coil_scan(16, 2), "equispaced", R=2, acs=8).measured

    def alive():
        gc.collect()
        return sum(type(item) is emulation.Remote for item in gc.get_objects())

    with emulation.rules():
        before = alive()
        result = mrirecon.reconstruct(measured, method, steps=2, keep_measured=False, **settings)
        left = alive() - before
    return left, relative_error(result.field.render().abs(), result.image.abs())


def misuse(kind):
    """The name of the error."""
    uses = {
        "mixed": lambda there: there + torch.ones(2),
        "numpy": lambda there: there.numpy(),
        "generator": lambda there: there.normal_(generator=torch.Generator()),
        "double": lambda there: there.double(),
    }
    with emulation.rules(doubles=False):
        try:
            uses[kind](torch.ones(2, device=DEVICE))
        except (RuntimeError, TypeError) as error:
            return type(error).__name__


def doctor_with_a_wrong_fft(folder):
    from mrirecon.cli import device_checks

    right, methods = device_checks.fft, (device_checks._METHODS, device_checks._TRAINED)
    device_checks.fft = lambda image: right(image) * (1 if image.is_cpu else 1.01)
    device_checks._METHODS = {name: methods[0][name] for name in ("sense", "auto")}
    try:
        return command(["doctor", "logger=none"], folder)
    finally:
        device_checks.fft, (device_checks._METHODS, device_checks._TRAINED) = right, methods
