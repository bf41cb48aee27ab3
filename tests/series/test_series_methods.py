"""What the methods for a series gain, and that they do not smear time. Margins are about half of what was measured."""

import numpy as np
import pytest
import torch
from helpers import relative_error
from movies import brains, cine, line_masks, on_lines, on_spokes, psnr_of, with_coils
from scan_files import fft
from scipy.ndimage import shift

import mrirecon

SEPARATE, SHARED = {"solve": "separate"}, {"solve": "shared"}
QUICK = {"dynamic_inr": {"steps": 30}, "cs_temporal": {"iterations": 60}, "cs_low_rank": {"iterations": 60}, "auto": {}}


@pytest.mark.parametrize(
    ("method", "margin"), [("cs_temporal", 1), ("cs_low_rank", 1), ("dynamic_inr", 1), ("auto", 2)]
)
@pytest.mark.parametrize("make", [on_spokes, on_lines])
def test_frames_gain_from_each_other(method, margin, make):
    series = make(movie := cine())
    assert psnr_of(series, movie, method, **QUICK[method]) > psnr_of(series, movie, "cs_tv", series=SHARED) + margin


@pytest.mark.parametrize(
    ("method", "without"),
    [
        ("cs_temporal", {"weight": 0, "noise_weight": 0}),
        ("cs_low_rank", {"weight": 0, "noise_weight": 0}),
        ("dynamic_inr", {"weight": 0, "noise_weight": 0}),
        ("auto", {"series": SHARED}),
    ],
)
def test_a_method_without_what_ties_its_frames_is_worse(method, without):
    series = on_spokes(movie := cine())
    assert (
        psnr_of(series, movie, method, **QUICK[method]) > psnr_of(series, movie, method, **QUICK[method], **without) + 1
    )


def test_the_field_follows_motion():
    movie = np.stack([shift(cine()[0], (1.2 * frame, 0)) for frame in range(-3, 3)])
    found = [psnr_of(on_spokes(movie), movie, "dynamic_inr", steps=30, motion_share=share) for share in (1, 0)]
    assert found[0] > found[1] + 0.5


def test_auto_fills_a_frame_that_lacks_its_centre_from_the_others():
    masks, movie = line_masks(3, 48, 2, centre=12, changing=False), np.repeat(cine(48, 1), 3, 0)
    masks[2, :, 19:29] = False
    assert relative_error(mrirecon.reconstruct(on_lines(movie, masks)).magnitude[2], movie[2]) < 0.2


def hard_series(kind):
    movie, order = cine(48, 6), np.arange(6)[:, None, None]
    if kind == "unrelated":
        return brains(), line_masks(6, 48, 3, centre=12)
    if kind == "one mask":
        return movie, line_masks(6, 48, 3, centre=12, changing=False)
    if kind == "gain":
        return movie * np.where(order > 2, 0.3, 1), line_masks(6, 48, 3, centre=12)
    if kind == "movement":
        return np.concatenate([movie[:3], np.roll(movie[3:], (4, -3), (1, 2))]), line_masks(6, 48, 3, centre=12)
    return movie * np.exp(1j * order * (2 + np.linspace(-2, 2, 48))), line_masks(6, 48, 3, centre=12)


@pytest.mark.parametrize("kind", ["unrelated", "one mask", "gain", "movement", "turning phase"])
@pytest.mark.slow
def test_auto_is_no_worse_than_frame_by_frame(kind):
    movie, masks = hard_series(kind)
    series = on_lines(movie, masks)
    assert psnr_of(series, movie) > psnr_of(series, movie, series=SEPARATE) - 0.2


def test_held_out_samples_hand_the_frames_back_when_the_temporal_prior_fails(monkeypatch):
    def averaging(prior, image, pulls, memory, *_):
        return (image + pulls[:, 0]).mean(0).expand_as(image), memory

    monkeypatch.setattr("mrirecon.methods.auto.series.network.SeriesPrior.forward", averaging)
    series = on_lines(movie := brains(), line_masks(6, 48, 3, centre=12))
    guarded = mrirecon.reconstruct(series)
    assert guarded.details["alone_share"] > 0.5
    assert mrirecon.score(guarded.magnitude, movie).psnr > psnr_of(series, movie, series=SEPARATE) - 0.7


def disc(radius, centre=(22, 22)):
    return np.hypot(*(np.mgrid[:48, :48] - np.array(centre)[:, None, None])) <= radius


@pytest.mark.parametrize("method", ["auto", "dynamic_inr"])
def test_a_bolus_keeps_its_peak_and_upslope(method):
    since = np.maximum(np.arange(10) - 2, 0) / 2
    movie = 0.3 * cine(48, 10) + disc(5) * (since**2 * np.exp(2 - 2 * since))[:, None, None] * 0.7
    result = mrirecon.reconstruct(on_spokes(movie, 8), method, **QUICK[method])
    found, right = (images[:, disc(3)].mean(1) for images in (result.magnitude.numpy(), movie))
    assert (found.max(), np.diff(found).max()) == pytest.approx((right.max(), np.diff(right).max()), rel=0.05)


def test_a_lesion_in_two_frames_stays_in_those():
    movie, spot = cine(48, 10), disc(2, (32, 14))
    painted = movie + 0.3 * spot * np.isin(np.arange(10), (4, 5))[:, None, None]

    def added(method):
        images = [
            mrirecon.reconstruct(on_spokes(item, 8), method, **QUICK[method]).magnitude for item in (painted, movie)
        ]
        return (images[0] - images[1]).numpy()[:, spot].mean(1) / 0.3

    ours = added("auto")
    assert ours[4:6].mean() > max(added("cs_low_rank")[4:6].mean(), 0.85)
    assert np.abs(np.delete(ours, (4, 5))).max() < 0.1


def test_phase_and_decay_between_echoes_stay_right():
    times, inside = np.arange(5)[:, None, None], cine()[0] > 0.3
    turn, decay = 1.5 + np.linspace(-0.8, 0.8, 48), 0.15
    series = on_lines(cine()[0] * np.exp(times * (1j * turn - decay)), line_masks(5, 48, centre=10), axis="echo")
    images = mrirecon.reconstruct(series).image.numpy()
    step = (images[1:] * images[:-1].conj()).sum(0) / (np.abs(images[:-1]) ** 2).sum(0)
    assert np.abs(np.angle(step * np.exp(-1j * turn)))[inside].mean() < 0.03
    assert -np.log(np.abs(step))[inside].mean() == pytest.approx(decay, rel=0.05)


def test_the_field_is_drawn_between_the_frames_and_stored(tmp_path):
    movie = cine(48, 8)
    result = mrirecon.reconstruct(on_spokes(movie[::2], 16, times=[0, 80, 160, 240]), "dynamic_inr", steps=30)
    result.field.save(tmp_path / "field.pt")
    field = mrirecon.load_field(tmp_path / "field.pt")
    assert relative_error(field.at(2).abs(), result.magnitude[2]) < 1e-4
    assert field.at(time=120).equal(field.at(1.5)) and field.render((8, 96, 96)).shape == (8, 96, 96)
    errors = [relative_error(field.at(frame).abs(), movie[5]) for frame in (2.5, 2, 3)]
    assert errors[0] < 0.9 * min(errors[1:])
    with pytest.raises(mrirecon.ConfigError, match="from 0 to 240 ms"):
        field.at(time=300)


def test_the_field_takes_a_labs_network_of_three_coordinates():
    class Small(torch.nn.Sequential):
        def __init__(self, inputs, outputs):
            super().__init__(torch.nn.Linear(inputs, 32), torch.nn.Tanh(), torch.nn.Linear(32, outputs))

    series = on_spokes(movie := cine(24, 4))
    result = mrirecon.reconstruct(series, "dynamic_inr", network=Small, steps=5, learning_rate=0.02)
    assert result.details["parameters"] == 4 * 32 + 33 * 2
    assert relative_error(result.magnitude, movie) < 0.9
    assert psnr_of(series, movie, "dynamic_inr", network="hash_grid", steps=30) > psnr_of(series, movie, "zero_filled")


@pytest.mark.parametrize("method", ["cs_temporal", "cs_low_rank", "dynamic_inr", "auto"])
def test_the_measured_lines_are_put_back_in_every_frame(method):
    series = on_lines(cine(32, 4), coils=1)
    brief = {"steps": 3} if "steps" in QUICK[method] or method == "auto" else {"iterations": 3}
    for frame, image in zip(series, mrirecon.reconstruct(series, method, **brief).image, strict=True):
        assert relative_error(fft(image.numpy())[frame.mask], frame.kspace[0][frame.mask]) < 1e-4


@pytest.mark.parametrize("method", ["cs_temporal", "cs_low_rank", "dynamic_inr"])
def test_a_method_for_series_refuses_one_frame(method):
    with pytest.raises(mrirecon.ConfigError, match="needs a series"):
        mrirecon.reconstruct(on_spokes(cine(24, 1))[0], method)


def test_held_out_samples_tune_a_weight_that_is_far_off():
    series, wrong = on_lines(movie := cine()), {"weight": 0.2, "iterations": 30}
    tuned = mrirecon.reconstruct(series, "cs_low_rank", holdout="tune", **wrong)
    assert tuned.details["weight_factor"] < 0.1
    assert mrirecon.score(tuned.magnitude, movie).psnr > psnr_of(series, movie, "cs_low_rank", **wrong) + 2


def test_an_ensemble_and_an_error_map_have_every_frame():
    series = on_spokes(movie := cine(32, 4))
    assert mrirecon.reconstruct(series, "dynamic_inr", steps=4, ensemble=2).spread.shape == (4, 32, 32)
    result = mrirecon.reconstruct(series, error_map=True)
    errors = np.abs(result.magnitude.numpy() - movie)
    assert np.corrcoef(result.likely_error.flatten(), errors.flatten())[0, 1] > 0.2


def test_a_body_that_folds_over_gets_two_sets_of_maps():
    wide = fft(with_coils(cine(72, 4), 8))
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(wide, (2, 3)), norm="ortho"), (2, 3))
    folded = images[..., 12:60] + np.pad(images[..., 60:], ((0, 0),) * 3 + ((0, 36),))
    folded = folded + np.pad(images[..., :12], ((0, 0),) * 3 + ((36, 0),))
    masks = line_masks(4, 48, 3, centre=16)[:, :1].repeat(72, 1)
    frames = [mrirecon.Measurement((k * m).astype("c8"), m.shape, m) for k, m in zip(fft(folded), masks, strict=True)]
    result, right = mrirecon.reconstruct(frames), np.sqrt((np.abs(folded) ** 2).sum(1))
    assert result.details["map_sets"] == 2
    assert mrirecon.score(result.magnitude, right).psnr > mrirecon.score(result.zero_filled, right).psnr + 4
