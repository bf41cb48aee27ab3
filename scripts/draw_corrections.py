"""Draw docs/corrections.png: the demo with each imperfection, by method=auto without and with its correction."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from mrirecon.corrections.delays import Delays
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import mrirecon
from mrirecon.evaluation.figures import grey, white_level
from mrirecon.physics.fourier import fft, ifft, resize, root_sum_of_squares
from mrirecon.physics.nufft import Nufft

SIZE, PANEL, CAPTION = 160, 200, 22


def cases() -> Iterator[tuple[str, str, mrirecon.Measurement, Tensor]]:
    """A title, the key that corrects it, the spoiled measurement and the true image."""
    torch.manual_seed(0)
    images = resize(ifft(next(mrirecon.load("demo", image_size=SIZE, coils=8, phase=True)).acquired.kspace), [SIZE] * 2)
    truth, level = root_sum_of_squares(images), 0.005 * images.abs().max()

    def spokes(size: int, delays: Tensor) -> mrirecon.Measurement:
        angles, radii = torch.arange(70) * math.pi * (math.sqrt(5) - 1) / 2, torch.arange(2 * size) / 2 - size // 2
        points = radii[:, None] * torch.stack([angles.cos(), angles.sin()], -1)[:, None]
        empty = mrirecon.Measurement(torch.zeros(8, *points.shape[:2]) + 0j, (size, size), trajectory=points)
        true = Delays(delays, torch.zeros(2))(empty).trajectory
        assert true is not None
        kspace = Nufft(true * SIZE / size, (SIZE, SIZE), 8).forward(images) * SIZE / size
        return replace(empty, kspace=kspace + level * torch.randn_like(kspace))

    def lines(kspace: Tensor) -> mrirecon.Measurement:
        offsets = torch.arange(SIZE) - SIZE // 2
        mask = ((offsets % 3 == 0) | (offsets.abs() <= 12)).expand(SIZE, SIZE)
        return mrirecon.Measurement(kspace * mask, (SIZE, SIZE), mask)

    yield "Gradient delays", "delays", spokes(SIZE, torch.tensor([[1.2, 0], [0, 0.6]])), truth
    yield "Field of view", "field_of_view", spokes(104, torch.zeros(2, 2)), resize(truth, (104, 104))
    kspace = fft(images) + level * torch.randn_like(images)
    noisy, spiked = kspace.clone(), kspace.clone()
    noisy[3] += 40 * level * torch.randn_like(noisy[3])
    spiked[:, 60, 110] += kspace.abs().amax((1, 2)) / 2
    yield "A noisy coil", "noise", lines(noisy), truth
    yield "An RF spike", "spikes", lines(spiked), truth
    kept = (torch.arange(SIZE) >= SIZE * 3 // 8).expand(SIZE, SIZE)
    partial = mrirecon.Measurement(kspace * kept, (SIZE, SIZE), kept, extent=kept)
    yield "5/8 partial Fourier", "partial_fourier", partial, truth


def main() -> None:
    found = list(cases())
    sheet = Image.new("L", (len(found) * PANEL, 2 * (PANEL + CAPTION)))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for column, (title, key, measured, truth) in enumerate(found):
        for row, corrected in enumerate((False, True)):
            image = mrirecon.reconstruct(measured, correct={key: corrected}).magnitude
            left, top = column * PANEL, row * (PANEL + CAPTION)
            caption = f"{'Corrected' if corrected else title}: {mrirecon.score(image, truth).psnr:.1f} dB"
            sheet.paste(grey(image.numpy(), white_level(truth.numpy())).resize((PANEL, PANEL)), (left, top + CAPTION))
            draw.text((left + PANEL / 2, top + CAPTION / 2), caption, 255, font, "mm")
    sheet.save(Path(__file__).parents[1] / "docs/corrections.png", optimize=True)


if __name__ == "__main__":
    main()
