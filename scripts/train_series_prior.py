"""Train the temporal prior of method=auto, starting from the shipped prior of single slices.

IMAGES is the train folder that gather_images.py makes. Its hearts are left out, since one may be the demo's subject.
CINES are .npz files whose `images` are magnitudes (slice, frame, y, x). The same command continues a training.

As in method=auto_prior, an update takes a few reconstructions that are under way some steps further.
"""

import argparse
import copy
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import torch
from torch import Tensor

from mrirecon.core import storage
from mrirecon.core.precision import mixed_precision
from mrirecon.methods.auto.series.iteration import SeriesEstimate, advance
from mrirecon.methods.auto.series.network import SeriesPrior
from mrirecon.methods.auto.series.varied_movies import varied_cine, varied_echoes, varied_movie
from mrirecon.methods.auto.series.varied_series import varied_series
from mrirecon.methods.auto.stored import prior_from
from mrirecon.methods.auto.training import log_error_loss, uncertainty_loss
from mrirecon.methods.auto.varied_images import Shape, chance, log_uniform, uniform, varied_image, whole
from mrirecon.optimisers.groups import Rate
from mrirecon.optimisers.muon import MuonAndAdam
from mrirecon.physics.noise import image_noise
from mrirecon.physics.series.data_term import SeriesTerm

_MOVIES = ((8, 64, 64), (12, 56, 56), (16, 48, 48), (20, 40, 40), (10, 32, 112), (16, 96, 24), (3, 80, 80))
_ECHOES = ((3, 48, 160), (5, 160, 40), (8, 32, 128), (6, 64, 64), (2, 160, 64))
_CINE_SHARE, _ECHO_SHARE = 0.3, 0.27
_POOL_SIZE, _BATCH, _STEP_WEIGHTS = 16, 2, (0.8, 1.2)
_LENGTHS, _ITERATIONS = (8, 22), (2, 4)
_RUNAWAY_LOSS = -1
_AVERAGE, _SAVE_EVERY = 0.99, 100


@dataclass
class Episode:
    estimate: SeriesEstimate
    truth: Tensor
    length: int


@dataclass
class Material:
    planes: list[Tensor]
    cines: list[Tensor]

    @classmethod
    def read(cls, images: Path, cines: list[Path]) -> "Material":
        paths = [path for path in sorted(images.glob("*.nii")) if not path.name.startswith("heart")]
        volumes = [
            torch.from_numpy(np.asarray(nibabel.Nifti1Image.from_filename(path).dataobj).copy()) for path in paths
        ]
        movies = [torch.from_numpy(np.load(path)["images"]).float() for path in cines]
        return cls([plane for volume in volumes for plane in volume.unbind(2)], [c for item in movies for c in item])

    def still(self, shape: Shape) -> Tensor:
        while True:
            cine = self.cines[whole(0, len(self.cines) - 1)]
            plane = cine[whole(0, len(cine) - 1)] if chance(0.25) else self.planes[whole(0, len(self.planes) - 1)]
            if (image := varied_image(plane.contiguous() + 0j, shape)) is not None:
                return image

    def episode(self) -> Episode:
        kind = uniform(0, 1)
        sizes = _ECHOES if kind < _ECHO_SHARE else _MOVIES
        frames, height, width = sizes[whole(0, len(sizes) - 1)]
        if kind < _ECHO_SHARE:
            movie = varied_echoes(self.still, frames, (height, width))
        elif kind < _ECHO_SHARE + _CINE_SHARE:
            movie = varied_cine(self.cines[whole(0, len(self.cines) - 1)], frames, (height, width))
        else:
            movie = varied_movie(self.still, frames, (height, width))
        series, truth = varied_series(movie, "echo" if kind < _ECHO_SHARE else "frame")
        noise = image_noise(series[frames // 2]) * log_uniform(0.7, 1.4)
        return Episode(SeriesEstimate.first(SeriesTerm(series), noise), truth, whole(*_LENGTHS))


def advanced_loss(prior: SeriesPrior, episode: Episode) -> Tensor:
    """Take the episode some steps further, and score each."""
    estimate, truth, loss = episode.estimate, episode.truth, torch.zeros(())
    for weight in _STEP_WEIGHTS:
        with mixed_precision(truth.device):
            estimate = advance(prior, estimate, whole(*_ITERATIONS))
        error = log_error_loss(estimate.image.flatten(0, 1)[None], truth.flatten(0, 1)[None])[0]
        loss = loss + weight * error / len(_STEP_WEIGHTS)
    episode.estimate = estimate.detached()
    episode.length *= float(loss.detach()) < _RUNAWAY_LOSS
    log_errors = prior.log_error(estimate.memories[0].float(), truth.shape)
    return loss + uncertainty_loss(log_errors, estimate.image, truth).mean()


def train(images: Path, cines: list[Path], output: Path, steps: int, learning_rate: float) -> None:
    material, prior = Material.read(images, cines), SeriesPrior.from_prior(prior_from("shipped"))
    averaged, optimiser, done = copy.deepcopy(prior), MuonAndAdam(prior, (0.9, 0.99)), 0
    if (state := output.with_suffix(".state.pt")).is_file():
        stored = torch.load(state, weights_only=True)
        for name, item in (("live", prior), ("weights", averaged), ("optimiser", optimiser)):
            item.load_state_dict(stored[name])
        done = stored["done"]
    torch.manual_seed(done)
    rate, pool, losses, began = Rate(learning_rate, 0.01, "cosine", 0.01), list[Episode](), [], time.monotonic()
    for step in range(done, steps):
        pool = [episode for episode in pool if episode.estimate.steps < episode.length]
        with torch.no_grad():
            pool += [material.episode() for _ in range(_POOL_SIZE - len(pool))]
        optimiser.zero_grad()
        for index in torch.randperm(len(pool))[:_BATCH]:
            if (loss := advanced_loss(prior, pool[index])).isfinite():
                (loss / _BATCH).backward()
                losses.append(float(loss.detach()))
        for group in optimiser.param_groups:
            group["lr"] = rate.at(step / steps)
        optimiser.step()
        for mean, value in zip(averaged.state_dict().values(), prior.state_dict().values(), strict=True):
            mean.lerp_(value, 1 - _AVERAGE)
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == steps:
            weights = averaged.state_dict()
            kept = {"live": prior.state_dict(), "weights": weights, "optimiser": optimiser.state_dict()}
            torch.save(kept | {"done": step + 1}, state)
            storage.save(output, "prior of series", {"weights": {name: item.half() for name, item in weights.items()}})
            print(f"step {step + 1}: loss {np.mean(losses):.3f}, {time.monotonic() - began:.0f} s", flush=True)
            losses = []


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path)
    parser.add_argument("cines", type=Path, nargs="+")
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--learning-rate", type=float, default=1e-3)
    train(**vars(parser.parse_args()))
