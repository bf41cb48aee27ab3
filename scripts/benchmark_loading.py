"""How many training examples a second the loader makes from files of fastMRI's size, for a network that takes no time.

    python scripts/benchmark_loading.py [--workers 2] [CASE ...]

The files are simulated: 15 coils and 640×368 samples, of which the outer 36 lines are padding.
"""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

from mrirecon.cli.process import tune_process

CASES = {
    "generalized_inr": "method=generalized_inr preset=paper",
    "varnet": "method=varnet preset=paper",
    "varnet_augmented": "method=varnet preset=paper training.augment=true",
    "transunet": "method=transunet preset=paper",
}
SLICES, EPOCHS = 6, 6


def write_files(folder: Path) -> None:
    import h5py
    import torch

    import mrirecon
    from mrirecon.physics.fourier import fft, ifft, resize

    scans = list(mrirecon.load("demo", image_size=320, coils=15, phase=True, slices=list(range(16, 16 + SLICES))))
    images = torch.stack([ifft(scan.acquired.kspace) for scan in scans])
    kspace = fft(resize(images, (640, 368)))
    kspace += 0.005 * images.abs().max() * torch.randn(kspace.shape, dtype=kspace.dtype, generator=torch.manual_seed(0))
    kspace = resize(resize(kspace, (640, 332)), (640, 368))
    for number, (split, count) in enumerate({"train": SLICES, "val": 1, "test": 1}.items()):
        (folder / split).mkdir()
        with h5py.File(folder / split / f"file{number}.h5", "w") as file:
            file["kspace"] = kspace[:count].numpy()
            file["reconstruction_rss"] = images[:count].norm(dim=1).numpy()


def rates(words: str, folder: Path, workers: int) -> tuple[float, float]:
    """Examples a second in the first epoch, and in the last half of the epochs."""
    from mrirecon.cli.main import main
    from mrirecon.training.learner import Learner

    times = []

    def step(learner: Learner, batch: list, *_: object) -> float:
        times.extend([] if times else [time.perf_counter()])
        times.extend(time.perf_counter() for _ in batch)
        if len(times) > SLICES * EPOCHS:
            raise KeyboardInterrupt
        return 0.0

    Learner.step = step
    line = f"{words} dataset=fastmri training.batch_size=1 training.batch_part=null training.workers={workers}"
    with tempfile.TemporaryDirectory() as output, contextlib.redirect_stderr(io.StringIO()) as messages:
        main([*line.split(), "training.validations=1", "logger=none", f"dataset.path={folder}", f"output={output}"])
    if len(times) <= SLICES * EPOCHS:
        raise SystemExit(messages.getvalue())
    late = SLICES * EPOCHS // 2
    return SLICES / (times[SLICES] - times[0]), late / (times[-1] - times[-1 - late])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--workers", type=int, default=0)
    arguments = parser.parse_args()
    tune_process()
    with tempfile.TemporaryDirectory() as data:
        write_files(Path(data))
        for case in arguments.cases:
            first, later = rates(CASES[case], Path(data), arguments.workers)
            print(f"{case:18} first epoch {first:5.1f}   later {later:5.1f} examples a second", flush=True)
