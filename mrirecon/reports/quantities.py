"""The quantities that a table can have a column for: image metrics, time and cost."""

from dataclasses import dataclass

from mrirecon.core.text import counted

SLICE_COUNTS = {"seconds_for_1": 1, "seconds_for_50": 50, "seconds_for_500": 500}


@dataclass(frozen=True)
class Quantity:
    title: str
    style: str
    higher_is_better: bool | None = False  # None is neither


QUANTITIES = {
    "psnr": Quantity("PSNR (dB)", ".2f", True),
    "ssim": Quantity("SSIM", ".4f", True),
    "nrmse": Quantity("NRMSE", ".4f"),
    "nmse": Quantity("NMSE", ".5f"),
    "changing_psnr": Quantity("PSNR where it changes (dB)", ".2f", True),
    "roi_psnr": Quantity("PSNR in the region (dB)", ".2f", True),
    "roi_ssim": Quantity("SSIM in the region", ".4f", True),
    "roi_nrmse": Quantity("NRMSE in the region", ".4f"),
    "lpips": Quantity("LPIPS", ".4f"),
    "sharpness": Quantity("Edge sharpness", ".3f", None),
    "blur": Quantity("Blur", ".3f"),
    "g_factor": Quantity("Mean g-factor", ".2f", None),
    "holdout_error": Quantity("Held-out error", ".4f"),
    "parameters": Quantity("Parameters", ",.0f"),
    "seconds": Quantity("Seconds a slice", ".3f"),
    "training_seconds": Quantity("Training (s)", ".1f"),
    "giga_multiply_adds": Quantity("Multiply-adds (G)", ".3f"),
    "tensor_memory_mb": Quantity("Memory (MB)", ".1f"),
} | {key: Quantity(f"{counted(count, 'slice')} (s)", ".2f") for key, count in SLICE_COUNTS.items()}
