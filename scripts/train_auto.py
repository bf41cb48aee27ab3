"""Train the prior of `method=auto` on magnitude volumes. The same command continues an interrupted training."""

import argparse
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import torch

from mrirecon.cli.process import tune_process
from mrirecon.core import storage
from mrirecon.core.errors import DataError, MriReconError
from mrirecon.core.seeding import derive_seed
from mrirecon.methods.auto.network import RecurrentPrior
from mrirecon.methods.auto.training import PoolTrainer
from mrirecon.methods.auto.varied_images import VariedImages
from mrirecon.reconstruction.trained import read_checkpoint


def stacks(path: Path) -> list[torch.Tensor]:
    """A volume's slices. If its voxels are near cubes, every second one along each axis."""
    try:
        image = nibabel.Nifti1Image.from_filename(path)
        volume = torch.from_numpy(image.get_fdata(dtype=np.float32)).nan_to_num(0, 0, 0).abs()
    except Exception as error:  # nibabel raises many kinds
        raise DataError(f"{path} cannot be read as NIfTI: {error}") from None
    if volume.ndim != 3 or not volume.any():
        raise DataError(f"{path} must be a 3D volume that is not empty, and has shape {tuple(volume.shape)}.")
    sides = image.header.get_zooms()
    if max(sides) > 1.5 * min(sides):
        return [volume.movedim(int(np.argmax(sides)), 0)]
    return [volume.movedim(axis, 0)[::2] for axis in range(3)]


def help_along(prior: RecurrentPrior, images: VariedImages, rate: torch.Tensor, seed: int) -> None:
    """Update the same weights from another process, without waiting for the first."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    trainer = PoolTrainer(prior, images)
    while True:
        trainer.update(float(rate))


def train(options: argparse.Namespace) -> None:
    resuming = options.output.exists()
    source = options.output if resuming else options.start
    stored = read_checkpoint(source, "auto") if source else {}
    config = stored.get("config", {"method": {"name": "auto", "channels": options.channels}})
    minutes, rate = stored["minutes"] if resuming else 0.0, torch.zeros(()).share_memory_()
    torch.set_num_threads(1)
    torch.manual_seed(derive_seed(minutes))
    prior = RecurrentPrior(config["method"]["channels"]).share_memory()
    if stored:
        prior.load_state_dict(stored["weights"])
    images = VariedImages([stack for path in options.volumes for stack in stacks(path)])
    for helper in range(1, options.processes):
        arguments = (prior, images, rate, derive_seed(minutes, helper))
        torch.multiprocessing.Process(target=help_along, args=arguments, daemon=True).start()
    trainer = PoolTrainer(prior, images)
    while minutes < options.minutes:
        losses, start, spent = [], time.monotonic(), 0.0
        while spent < min(1, options.minutes - minutes):
            share = min((trainer.updates + 1) / 50, 1, 1.3 * (1 - (minutes + spent) / options.minutes) + 0.005)
            losses.append(trainer.update(float(rate.fill_(options.learning_rate * share))))
            spent = (time.monotonic() - start) / 60
        minutes += spent
        weights = {name: weight.half() for name, weight in prior.state_dict().items()}
        storage.save(options.output, "checkpoint", {"config": config, "weights": weights, "minutes": minutes})
        print(f"{minutes:6.1f} minutes, loss {np.mean(losses):.3f}", flush=True)
    print(f"{options.output} has been trained for {minutes:.1f} minutes. Use it with checkpoint={options.output}.")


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
    tune_process()
    try:
        train(options)
    except MriReconError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
