"""Train the prior of `method=auto` on NIfTI volumes, by `mrirecon method=auto_prior`. The same command continues."""

import argparse
import contextlib
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np

from mrirecon.core import storage
from mrirecon.core.errors import DataError, MriReconError
from mrirecon.runs.identity import digest, fingerprint

_SAVING_SECONDS = 60


def stacks(path: Path) -> list[np.ndarray]:
    """A volume's slices, as `(y, x, slice)`. If its voxels are near cubes, every second one along each axis."""
    try:
        image = nibabel.Nifti1Image.from_filename(path)
        volume = np.abs(np.nan_to_num(image.get_fdata(dtype=np.float32), posinf=0, neginf=0))
    except Exception as error:  # nibabel raises many kinds
        raise DataError(f"{path} cannot be read as NIfTI: {error}") from None
    if volume.ndim != 3 or not volume.any():
        raise DataError(f"{path} must be a 3D volume that is not empty, and has shape {tuple(volume.shape)}.")
    sides = image.header.get_zooms()
    if max(sides) > 1.5 * min(sides):
        return [np.moveaxis(volume, int(np.argmax(sides)), 2)]
    return [np.moveaxis(volume, axis, 2)[..., ::2] for axis in range(3)]


def lay_out(found: list[np.ndarray], folder: Path) -> None:
    """All slices train. Some of the middle ones also validate, on other simulated scans."""
    shutil.rmtree(folder, ignore_errors=True)
    middles = [stack[..., stack.shape[2] // 2, None] for stack in found]
    for split, chosen in (("train", found), ("val", middles * (1 + 16 // len(found))), ("test", middles[:1])):
        (folder / split).mkdir(parents=True, exist_ok=True)
        for number, stack in enumerate(chosen):
            nibabel.save(nibabel.Nifti1Image(stack, np.eye(4)), folder / split / f"{split}_{number}.nii")


def train(options: argparse.Namespace) -> None:
    """A training with other volumes or flags than the interrupted one is a new run, from that one's weights."""
    found, output = [stack for path in options.volumes for stack in stacks(path)], options.output
    stored = storage.load(output, "checkpoint") if output.exists() else {}
    flags = [options.minutes, options.processes, options.learning_rate, options.channels, str(options.start)]
    name, folder = digest([flags, [fingerprint(path) for path in options.volumes]]), Path(f"{output}.training")
    run, kept = folder / name, folder / f"{name}_start.pt"
    goes_on = stored.get("unfinished") == name and run.exists()
    before = stored["began"] if goes_on else stored.get("minutes", 0.0)
    if before < options.minutes:
        lay_out(found, folder / "images")
        if not goes_on:  # what an earlier training of that name left is not this one's
            shutil.rmtree(run, ignore_errors=True)
            kept.unlink(missing_ok=True)
            if stored:
                shutil.copyfile(output, kept)
        start = kept if kept.exists() else options.start
        words = ["method=auto_prior", "dataset=images", f"dataset.path='{folder / 'images'}'", f"output='{run}'"]
        words += [f"training.minutes={options.minutes - before}", f"training.learning_rate={options.learning_rate}"]
        words += [f"method.channels={options.channels}", f"training.batch_size={options.processes}", "logger=none"]
        words += ["R=2", "acs=0.1", *[f"method.start_path='{start}'"] * (start is not None)]
        several = ["torch.distributed.run", "--standalone", f"--nproc-per-node={options.processes}", "-m"]
        child = subprocess.Popen([sys.executable, "-m", *several * (options.processes > 1), "mrirecon", *words])
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: child.terminate())
        while child.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_SAVING_SECONDS)
            if (last := run / "checkpoints/last.pt").is_file():
                stored = storage.load(last, "checkpoint")
                spent = min(before + stored["history"]["seconds"] / 60, options.minutes)
                storage.save(output, "checkpoint", stored | {"minutes": spent, "began": before, "unfinished": name})
        if child.returncode:
            sys.exit(child.returncode)
        best = storage.load(storage.checkpoint_in(run), "checkpoint")
        storage.save(output, "checkpoint", best | {"minutes": options.minutes})
    print(f"{output} has been trained for {max(before, options.minutes):.1f} minutes. Use it with checkpoint={output}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", nargs="+", type=Path, help="NIfTI files")
    parser.add_argument("--output", type=Path, required=True, help="the file to write")
    parser.add_argument("--start", type=Path, help="a prior to start from, in place of random weights")
    parser.add_argument("--minutes", type=float, default=110, help="in total, with those before an interruption")
    parser.add_argument("--processes", type=int, default=2, help="of one thread each")
    parser.add_argument("--channels", type=int, nargs="+", default=[48, 96, 128], help="of a new network's levels")
    parser.add_argument("--learning-rate", type=float, default=1.5e-3)
    options = parser.parse_args()
    if min(options.minutes, options.processes, options.learning_rate, *options.channels) <= 0:
        parser.error("--minutes, --processes, --channels and --learning-rate must be above 0")
    try:
        train(options)
    except MriReconError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
