import numpy as np
import pytest
from scan_files import assert_close, coil_images, fourier_sum, measured, refusal, spokes, write_cfl, write_npy
from scipy.io import savemat

POINTS = spokes()
KSPACE = fourier_sum(coil_images((32, 32), coils=3), POINTS)


@pytest.fixture
def scan(tmp_path):
    return write_npy(tmp_path / "scan.npy", KSPACE)


def assert_is_the_scan(measurement):
    assert measurement.shape == (32, 32)
    assert_close(measurement.trajectory, POINTS)
    assert_close(measurement.kspace, KSPACE)


def bart_trajectory(points):
    return np.pad(points.T, [(0, 1), (0, 0), (0, 0)])


def test_bart_trajectory(tmp_path):
    trajectory = write_cfl(tmp_path / "trajectory.cfl", bart_trajectory(POINTS))
    write_cfl(tmp_path / "scan.cfl", KSPACE.T[None])
    assert_is_the_scan(measured(tmp_path, trajectory=str(trajectory)))


def test_bart_trajectory_that_turns_from_frame_to_frame(tmp_path):
    frames = np.stack([bart_trajectory(POINTS), -bart_trajectory(POINTS)], -1).reshape(3, 32, 9, *(1,) * 7, 2)
    path = write_cfl(tmp_path / "scan.cfl", np.stack([KSPACE.T] * 2, -1).reshape(1, 32, 9, 3, *(1,) * 6, 2))
    assert_close(measured(path, 1, trajectory=str(write_cfl(tmp_path / "t.cfl", frames))).trajectory, -POINTS)


@pytest.mark.parametrize(
    ("units", "scale"), [("cycles_per_fov", 1), ("cycles_per_pixel", 1 / 32), ("radians_per_pixel", np.pi / 16)]
)
def test_every_layout_and_unit_gives_the_same_trajectory(scan, tmp_path, units, scale):
    for layout in (
        POINTS,
        POINTS.T,
        POINTS.swapaxes(0, 1),
        POINTS @ [1, 1j],
        POINTS.reshape(-1, 2),
        bart_trajectory(POINTS),
    ):
        trajectory = str(write_npy(tmp_path / "trajectory.npy", layout * scale))
        assert_is_the_scan(measured(scan, trajectory=trajectory, trajectory_units=units))
    assert f"dataset.trajectory_units={units}" in refusal(scan, trajectory=trajectory)


def test_trajectory_in_the_same_file(tmp_path):
    savemat(path := tmp_path / "scan.mat", {"raw": KSPACE.T, "k": (POINTS @ [1, 1j]).T / 32})
    assert_is_the_scan(measured(path, trajectory="k", trajectory_units="cycles_per_pixel"))


def test_out_of_range_trajectories_are_never_wrapped(scan, tmp_path):
    trajectory = str(write_npy(tmp_path / "t.npy", POINTS))
    assert "'dataset.image_size=[32,32]'" in refusal(
        scan, trajectory=trajectory, trajectory_units="cycles_per_fov", image_size=24
    )
    assert "ends at ±0.5" in refusal(scan, trajectory=trajectory, trajectory_units="cycles_per_pixel")
    assert "reaches only" in refusal(
        scan, trajectory=str(write_npy(tmp_path / "s.npy", POINTS / 32)), trajectory_units="cycles_per_fov"
    )


def test_a_trajectory_of_another_scan_is_refused(scan, tmp_path):
    others = {"8 spokes of 32": POINTS[:8], "strongest sample": np.roll(POINTS, 16, 1), "NaN": POINTS * np.nan}
    for cause, points in others.items():
        trajectory = str(write_npy(tmp_path / "t.npy", points))
        assert cause in refusal(scan, trajectory=trajectory, trajectory_units="cycles_per_fov")


def test_angles_describe_the_spokes(scan, tmp_path):
    assert_is_the_scan(measured(scan, angle_step="golden", axes=["coil", "spoke", "sample"]))
    assert "[coil,spoke,sample]" in refusal(scan, angle_step="golden")
    points = spokes(12, 64, step=15, start=90, oversampling=2, delay=-0.6)
    path = write_npy(tmp_path / "one_coil.npy", fourier_sum(coil_images((32, 32), 1), points)[0].T)
    measurement = measured(path, angle_step=15, angle_start=90, oversampling=2, delay=-0.6)
    assert measurement.shape == (32, 32)
    assert_close(measurement.trajectory, points)


def test_spokes_are_not_read_as_a_cartesian_grid(tmp_path):
    path = write_npy(tmp_path / "scan.npy", fourier_sum(coil_images((32, 32)), spokes(40)))
    assert "dataset.angle_step" in refusal(path)


def test_zeroed_spokes_count_as_not_measured(tmp_path):
    path = write_npy(tmp_path / "scan.npy", KSPACE * (np.arange(9) % 2)[:, None])
    assert_close(measured(path, angle_step="golden", axes=["coil", "spoke", "sample"]).trajectory, POINTS[1::2])


def table(separator=" ", decimal=".", cell="{:.6f}"):
    return "".join(
        separator.join(cell.format(value).replace(".", decimal) for value in row) + "\n"
        for row in POINTS.reshape(-1, 2)
    )


TABLES = {
    "plain": table().encode(),
    "byte-order mark": table(",").encode("utf-8-sig"),
    "UTF-16": table("\t").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-be"),
    "Windows": table(", ").replace("\n", "\r\n").encode(),
    "old Mac": table().replace("\n", "\r").encode(),
    "decimal commas": table(";", ",").encode(),
    "decimal commas and tabs": table("\t", ",").encode(),
    "quoted decimal commas": table(",", ",", '"{:.6f}"').encode(),
    "exponents": table("  ", cell="{:+.6E}").encode(),
    "blank rows": table(";").replace("\n", ";\n\n;;\n").encode(),
    "title": ("Trajektorie für Messung 2, 2024\n\nkx,ky\n" + table(",")).encode("cp1252"),
    "headings in another order": (
        "n;k_y (1/FOV);k_x (1/FOV);remark\n" + "".join(f"7;{y};{x};ok\n" for x, y in POINTS.reshape(-1, 2))
    ).encode(),
    "comments": ("# 9 32\n" + table().replace("\n", " % spoke\n")).encode(),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_as_people_save_them(scan, tmp_path, name):
    (path := tmp_path / "trajectory.txt").write_bytes(TABLES[name])
    assert_is_the_scan(measured(scan, trajectory=str(path), trajectory_units="cycles_per_fov"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table(",", ","), "decimal commas"),
        (table() + "1.0 n/a\n", "line 289 holds 'n/a'"),
        (table() + "1.0\n", "line 289"),
        (table().partition("\n")[2], "equal length"),
        (table().replace("\n", " 1.0\n"), "third coordinate"),
        ("kx ky\n", "no rows"),
        ("kx,ky\n#DIV/0!,0\n" + table(","), "line 2 holds '#DIV/0!'"),
    ],
    ids=range(7),
)
def test_unclear_tables_name_the_cause(scan, tmp_path, text, cause):
    (path := tmp_path / "trajectory.csv").write_text(text)
    assert cause in refusal(scan, trajectory=str(path), trajectory_units="cycles_per_fov")


def test_a_bart_trajectory_is_repeated_along_the_axes_that_it_lacks(tmp_path):
    frames = np.stack([bart_trajectory(POINTS), -bart_trajectory(POINTS)], -1)
    path = write_cfl(
        tmp_path / "scan.cfl",
        np.broadcast_to(KSPACE.T.reshape(1, 32, 9, 3, *[1] * 10), (1, 32, 9, 3, *[1] * 6, 2, 1, 1, 3)),
    )
    by_time = str(write_cfl(tmp_path / "t.cfl", frames.reshape(3, 32, 9, *(1,) * 7, 2)))
    for index in range(6):
        assert_close(measured(path, index, trajectory=by_time).trajectory, POINTS * (-1) ** (index // 3))
    by_echo = str(write_cfl(tmp_path / "e.cfl", frames.reshape(3, 32, 9, 1, 1, 2)))
    assert "along echo (2)" in refusal(path, trajectory=by_echo)


def test_a_stack_that_skips_partitions_is_one_3d_scan(tmp_path):
    stack = KSPACE[:, None] * np.array([0.1, 0, 1, 0.3])[:, None, None]
    found = measured(write_npy(tmp_path / "a.npy", stack), axes=["coil", "z", "spoke", "sample"], angle_step="golden")
    assert found.shape == (4, 32, 32) and found.trajectory[::9, 0, 0].tolist() == [-2, 0, 1]
    assert_close(found.trajectory[9:18, :, 1:], POINTS)
    assert_close(found.kspace[:, 9:18], KSPACE)
