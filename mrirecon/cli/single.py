"""One run from the command line."""

import logging
from itertools import islice
from pathlib import Path
from typing import Any

from mrirecon.compat.run_folders import earlier_runs
from mrirecon.config.tree import Config
from mrirecon.core.devices import select_device
from mrirecon.reports.notes import fitted_scales
from mrirecon.runs.folder import ADDED
from mrirecon.runs.job import Job
from mrirecon.runs.monitor import versions
from mrirecon.runs.tracking import Tracker
from mrirecon.training.distributed import ProcessGroup

log = logging.getLogger(__name__)


def run_single(config: Config) -> int:
    job, world, device = Job(config).as_begun(), ProcessGroup.from_environment(), select_device(config.build("device"))

    def follow(folder: Path) -> None:
        job.weights.train(folder, device, Tracker())

    if world.leads:
        finished = job.finished
        if finished or not job.weights.trains:
            world.train_together(None, device, follow)
        if not finished and config.run.output is None:
            for earlier in islice(earlier_runs(config, job.folder.path.parent, job.stem), 1):
                log.warning(earlier.advice())
        metrics = job.execute()
        print(f"{'This run was already finished. ' if finished else ''}{describe_scores(metrics)}")
        if (share := metrics.get("data_wait_share")) is not None and not finished:
            print(f"{share:.0%} of the time went to waiting for data.")
        if (version := metrics["versions"]["mrirecon"]) != versions()["mrirecon"]:
            print(f"It was made by mrirecon {version}. Delete its folder to compute it with this version.")
        if job.external and config.tree["method"]["scale"] == "fit":
            print(f"The images were {fitted_scales(metrics)}.")
        if "kspace" in config.run.export:
            print(f"k-space for other tools: {job.folder.path / 'kspace'}")
        print(f"Results: {job.folder.path}\nPicture: {job.folder.figure(job.inputs[0][0].info.name)}")
    else:
        # Under torchrun the other processes only train, into the folder that the leader names.
        logging.getLogger("mrirecon").setLevel(logging.ERROR)
        world.train_together(None, device, follow)
    return 0


def describe_scores(metrics: dict[str, Any]) -> str:
    scores = "No scores, as there is no reference"
    if metrics["psnr"] is not None:
        scores = f"PSNR {metrics['psnr']:.2f} dB, SSIM {metrics['ssim'] or 0:.4f}, NRMSE {metrics['nrmse']:.4f}"
    if metrics.get("changing_psnr") is not None:
        scores += f"; {metrics['changing_psnr']:.2f} dB where the image changes"
    for name in (name for name in (*metrics.get(ADDED, ()), "g_factor") if metrics.get(name) is not None):
        scores += f"; {name} {metrics[name]:.4g}"
    if metrics["holdout_error"] is not None:
        scores += f"; held-out error {metrics['holdout_error']:.4f}"
    took = "" if metrics["seconds"] is None else f", {metrics['seconds']:.1f} s to reconstruct"
    return f"{scores} (achieved R {metrics['achieved_R']:.2f}{took})."
