"""The four commands of BART that the worked example uses, by SigPy, for a machine without BART."""

import sys
from pathlib import Path

import numpy as np


def read(stem):
    shape = [int(size) for size in Path(f"{stem}.hdr").read_text().splitlines()[1].split()]
    return np.fromfile(f"{stem}.cfl", "<c8").reshape([*shape, *[1] * (16 - len(shape))], order="F")


def coils_first(stem):
    return read(stem).squeeze().transpose(2, 0, 1)


command, *words, target = sys.argv[1:]
if command == "slice":
    found = read(words[2]).take([int(words[1])], int(words[0]))
elif command == "join":
    found = np.concatenate(list(map(read, words[1:])), int(words[0]))
elif command == "ecalib":
    from sigpy.mri.app import EspiritCalib

    found = EspiritCalib(coils_first(words[-1]), calib_width=12, show_pbar=False).run().transpose(1, 2, 0)[:, :, None]
else:
    from sigpy.mri.app import SenseRecon

    found = SenseRecon(*map(coils_first, words[-2:]), lamda=0.005, show_pbar=False).run()
Path(f"{target}.hdr").write_text("# Dimensions\n" + " ".join(map(str, found.shape)) + "\n")
Path(f"{target}.cfl").write_bytes(found.astype("<c8").tobytes("F"))
