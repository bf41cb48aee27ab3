"""The encoding in the protocol of a Siemens twix measurement. Nothing about the patient is read."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrirecon.data.formats.raw.cartesian import Encoding

CARTESIAN, BLADE = 1, 8  # of ucTrajectory
_THREE_DIMENSIONAL, _INTEGRATED_REFERENCE = 4, 2  # of ucDimension and ucRefScanMode
_DOUBLED = 1.8  # a length is at least this many times the measured one if it counts interpolated pixels
_NUMBER = r"\{\s*([-+0-9.eE]*)\s*\}\s*"


@dataclass(frozen=True)
class Protocol:
    """A Siemens protocol. `sections` are those that twixtools parses, with the text of each beside it."""

    sections: dict[str, Any]

    def setting(self, path: str, default: float = 0) -> float:
        """A number of the sequence's own settings, such as `sKSpace.lBaseResolution`. The file leaves out zeros."""
        value: Any = self.sections["MeasYaps"]
        for part in path.split("."):
            items = dict(enumerate(value)) if isinstance(value, list) else value if isinstance(value, dict) else {}
            value = items.get(int(part) if part.isdecimal() else part)
        if isinstance(value, str) and re.fullmatch(r"0x[0-9a-fA-F]+", value):
            return int(value, 16)
        if isinstance(value, str) and re.fullmatch(
            r"-?\d+\.\d*", value
        ):  # a decimal where its name says a whole number
            return float(value)
        return value if isinstance(value, int | float) else default

    def derived(self, name: str, default: float) -> float:
        """A number that the scanner worked out for its own reconstruction."""
        values = (self.sections.get(section, {}).get(name) for section in ("Meas", "Config", "Dicom"))
        return next((value for value in values if isinstance(value, int | float) and value > 0), default)

    @property
    def is_volume(self) -> bool:
        return self.setting("sKSpace.ucDimension") == _THREE_DIMENSIONAL

    @property
    def is_pulseq(self) -> bool:
        """Whether Pulseq ran. Its interpreter has many names, and mostly leaves a 3D protocol of one partition."""
        named = re.search(r"(?i)pulseq|external|extseq", str(self.sections["MeasYaps"].get("tSequenceFileName")))
        return bool(named) or (self.is_volume and self.setting("sKSpace.lPartitions") == 1)

    @property
    def signature(self) -> str | None:
        """The MD5 sum of its `.seq` file, which newer interpreters record."""
        settings = self.sections["MeasYaps"]
        text = str((settings.get("sWipMemBlock") or settings.get("sWiPMemBlock") or {}).get("tFree"))
        return text.lower() if re.fullmatch(r"[0-9a-fA-F]{32}", text) else None

    @property
    def integrated_reference(self) -> bool:
        return self.setting("sPat.ucRefScanMode") == _INTEGRATED_REFERENCE

    @property
    def normal(self) -> list[float]:
        return [self.setting(f"sSliceArray.asSlice.0.sNormal.{name}") for name in ("dSag", "dCor", "dTra")]

    @property
    def table_offset(self) -> list[float]:
        """Millimetres from the landmark, which is DICOM's origin, to the isocentre, from which readouts count."""
        derived = {
            key: value for name in ("Dicom", "Config", "Meas") for key, value in self.sections.get(name, {}).items()
        }
        moved = (derived.get(f"lGlobalTablePos{name}") for name in ("Sag", "Cor", "Tra"))
        stated = [self.setting(f"lScanRegionPos{name}") for name in ("Sag", "Cor", "Tra")]
        return stated if any(stated) else [value if isinstance(value, int | float) else 0 for value in moved]

    @property
    def dwell_time(self) -> float | None:
        """In microseconds. Pulseq's interpreter does not fill it in."""
        return None if self.is_pulseq else self.setting("sRXSPEC.alDwellTime.0") / 1000 or None

    @property
    def counts(self) -> dict[str, int]:
        return {"slice": int(self.setting("sSliceArray.lSize")), "repetition": int(self.setting("lRepetitions")) + 1}

    @property
    def echo_times(self) -> list[float]:
        """In milliseconds. Pulseq's interpreter does not fill them in."""
        count = 0 if self.is_pulseq else int(self.setting("lContrasts", 1))
        return [self.setting(f"alTE.{echo}") / 1000 for echo in range(count)]

    def encoding(self) -> Encoding:
        """The encoding: the scanner's own Fourier transform lengths give the grid, and its image size the crop."""
        names = ("dThickness", "dReadoutFOV", "dPhaseFOV")
        lengths = tuple(self.setting(f"sSliceArray.asSlice.0.{name}") for name in names)
        base, measured = self.setting("sKSpace.lBaseResolution"), self.setting("sKSpace.lPhaseEncodingLines")
        lines = self.derived("iPEFTLength", measured)
        shown = self.derived("NImageLins", lines)
        if self.setting("sKSpace.uc2DInterpolation"):  # the scanner doubles its image, and with it these two
            square = base * lengths[2] / lengths[1] if min(lengths[1:]) > 0 else measured
            lines = lines / 2 if lines >= _DOUBLED * max(square, measured) else lines
            shown = shown / 2 if shown >= _DOUBLED * square else shown
        oversampling = self.derived("flReadoutOSFactor", 2)
        partitions = int(self.derived("i3DFTLength", self.setting("sKSpace.lPartitions", 1))) if self.is_volume else 1
        slices = self.setting("sKSpace.lImagesPerSlab", partitions) if self.is_volume else 1
        return Encoding(
            (partitions, round(base * oversampling), round(lines)),
            (min(slices / partitions, 1), 1 / oversampling, min(shown / lines, 1)),
            lengths,
            int(self.setting("sPat.lAccelFactPE", 1)),
        )

    def gains(self, coils: int) -> np.ndarray | None:
        """Each channel's raw data correction factor. They follow its name and its FFT scale in a table."""
        row = r'\{\s*\{\s*"[^"]*"\s*\}\s*' + 3 * _NUMBER + r"\}\s*"
        for name in ("Config_raw", "Meas_raw"):
            for text in str(self.sections.get(name, "")).split("dRawDataCorrectionFactorIm")[1:]:
                table = re.search(f"(?:{row})+", re.split(r"<Param", text)[0])
                factors = [
                    complex(float(a or 0), float(b or 0)) for _, a, b in re.findall(row, table[0] if table else "")
                ]
                if len(factors) == coils and all(factors):
                    return np.array(factors, np.complex64)
        return None
