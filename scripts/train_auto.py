"""Train the prior of `method=auto` on magnitude volumes. Running it again goes on from the file it wrote."""

import argparse
import time
from pathlib import Path

import nibabel
import numpy as np
import torch

from mrirecon.data.varied_images import VariedImages
from mrirecon.networks.recurrent_prior import RecurrentPrior
from mrirecon.seeding import derive_seed
from mrirecon.training import storage
from mrirecon.training.pool import PoolTrainer


def stacks(path: Path) -> list[torch.Tensor]:
    """A volume's slices. If its voxels are near cubes, every second one along each axis."""
    image = nibabel.Nifti1Image.from_filename(path)
    volume, sides = torch.from_numpy(image.get_fdata(dtype=np.float32)), image.header.get_zooms()
    if max(sides) > 1.5 * min(sides):
        return [volume.movedim(int(np.argmax(sides)), 0)]
    return [volume.movedim(axis, 0)[::2] for axis in range(3)]


def help_along(prior: RecurrentPrior, images: VariedImages, rate: torch.Tensor, seed: int) -> None:
    """Update the same weights from another process, without waiting for the first."""
    torch.manual_seed(seed)
    trainer = PoolTrainer(prior, images)
    while True:
        trainer.update(float(rate))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", nargs="+", type=Path, help="NIfTI files")
    parser.add_argument("--output", type=Path, required=True, help="the file to write, for checkpoint=")
    parser.add_argument("--minutes", type=float, default=110, help="in total, counting earlier runs")
    parser.add_argument("--processes", type=int, default=2, help="of one thread each")
    parser.add_argument("--channels", type=int, nargs="+", default=[48, 96, 128])
    parser.add_argument("--learning-rate", type=float, default=1.5e-3)
    options = parser.parse_args()

    torch.set_num_threads(1)
    stored = storage.load(options.output, "checkpoint") if options.output.exists() else {}
    config = stored.get("config", {"method": {"name": "auto", "channels": options.channels}})
    minutes, rate = stored.get("minutes", 0.0), torch.zeros(()).share_memory_()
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
        losses, start = [], time.monotonic()
        while (spent := (time.monotonic() - start) / 60) < min(1, options.minutes - minutes):
            share = min((trainer.updates + 1) / 50, 1, 1.3 * (1 - (minutes + spent) / options.minutes) + 0.005)
            losses.append(trainer.update(float(rate.fill_(options.learning_rate * share))))
        minutes += spent
        storage.save(
            options.output, "checkpoint", {"config": config, "weights": prior.state_dict(), "minutes": minutes}
        )
        print(f"{minutes:6.1f} minutes, loss {np.mean(losses):.3f}", flush=True)


if __name__ == "__main__":
    main()
