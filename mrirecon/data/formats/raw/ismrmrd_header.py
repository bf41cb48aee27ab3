"""The encoding in an ISMRMRD XML header, which fastMRI files carry too. Nothing of the patient is read."""

import re
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from mrirecon.core.errors import DataError

_COUNTERS = {"slice": "slice", "contrast": "echo", "phase": "phase", "repetition": "repetition", "set": "set"}
_MOST_METRES = 4
_LEAST_FIELD_OF_VIEW = 1.0  # millimetres; some converters write metres


@dataclass(frozen=True)
class Space:
    """An encoded or recon space along (partition, readout, phase), the header's z, x and y. An unknown FOV is 0."""

    matrix: tuple[int, ...]
    field_of_view: tuple[float, ...]
    was_in_metres: bool = False

    @property
    def pixel(self) -> tuple[float, ...]:
        return tuple(length / size for length, size in zip(self.field_of_view, self.matrix, strict=True))


@dataclass(frozen=True)
class Limits:
    """The encoding limits of one counter. Writers that do not fill them in leave 0."""

    first: int
    last: int
    centre: int


@dataclass(frozen=True)
class EncodingHeader:
    """One `encoding` element. `counts` holds the number of values that it declares for each counter."""

    encoded: Space
    recon: Space
    trajectory: str
    lines: Limits
    partitions: Limits
    counts: dict[str, int]
    embedded_calibration: bool
    acceleration: int
    bands: int


@dataclass(frozen=True)
class Header:
    """An ISMRMRD header. `numbers` holds the user parameters that are numbers, by their names in lower case."""

    encodings: list[EncodingHeader]
    numbers: dict[str, float]
    is_siemens: bool
    is_pulseq: bool
    echo_times: tuple[float, ...] = ()
    table_offset: tuple[float, ...] = (0, 0, 0)


def parse_header(xml: bytes) -> Header:
    try:
        root = fromstring(xml, forbid_dtd=True)
    except DefusedXmlException as error:
        raise DataError("its XML header declares a DTD or entities, which are never resolved. Remove them.") from error
    except ParseError as error:
        raise DataError(f"its XML header is damaged ({error}).") from error
    numbers = {
        _text(item, "name").lower(): _number(item, "value")
        for kind in ("Long", "Double")
        for item in root.iterfind(f".//{{*}}userParameter{kind}")
    }
    encodings = [_encoding(element, numbers) for element in root.findall("{*}encoding")]
    if not encodings:
        raise DataError("its XML header has no <encoding> section.")
    names = " ".join(_text(root, f"measurementInformation/{name}") for name in ("protocolName", "sequenceName"))
    vendor = _text(root, "acquisitionSystemInformation/systemVendor")
    echo_times = tuple(_as_number((item.text or "").strip()) for item in root.iterfind("{*}sequenceParameters/{*}TE"))
    table = tuple(_number(root, f"measurementInformation/relativeTablePosition/{axis}") for axis in "xyz")
    return Header(encodings, numbers, "siemens" in vendor.lower(), "pulseq" in names.lower(), echo_times, table)


def _encoding(element: Element, numbers: dict[str, float]) -> EncodingHeader:
    def limits(name: str) -> Limits:
        return Limits(
            *(int(_number(element, f"encodingLimits/{name}/{end}")) for end in ("minimum", "maximum", "center"))
        )

    views = [f"{name}/fieldOfView_mm" for name in ("encodedSpace", "reconSpace")]
    widths = (max(_number(element, f"{view}/{axis}") for axis in "xy") for view in views)
    in_metres = any(0 < width < _LEAST_FIELD_OF_VIEW for width in widths)
    encoded = _space(element, "encodedSpace", in_metres)
    if encoded is None:
        raise DataError("its XML header lacks a positive encodedSpace/matrixSize.")
    is_epi = re.search(r"EPI|\bepi\b|[Ee]cho.?[Pp]lanar", _text(element, "trajectoryDescription/identifier"))
    bands = [value for name, value in numbers.items() if re.fullmatch(r"(multi_?band|mb|sms)_?factor", name)]
    return EncodingHeader(
        encoded=encoded,
        recon=_space(element, "reconSpace", in_metres) or encoded,
        trajectory="epi" if is_epi else _text(element, "trajectory").lower() or "cartesian",
        lines=limits("kspace_encoding_step_1"),
        partitions=limits("kspace_encoding_step_2"),
        counts={ours: limits(theirs).last - limits(theirs).first + 1 for theirs, ours in _COUNTERS.items()},
        embedded_calibration=_text(element, "parallelImaging/calibrationMode").lower() == "embedded",
        acceleration=int(_number(element, "parallelImaging/accelerationFactor/kspace_encoding_step_1")) or 1,
        bands=int(max(1, _number(element, "parallelImaging/multiband/multiband_factor"), *bands)),
    )


def _space(element: Element, name: str, in_metres: bool) -> Space | None:
    z, x, y = (int(_number(element, f"{name}/matrixSize/{axis}")) for axis in "zxy")
    lengths = tuple(_number(element, f"{name}/fieldOfView_mm/{axis}") for axis in "zxy")
    if in_metres:  # a thickness of 1 beside them is a default
        limits = (_LEAST_FIELD_OF_VIEW, _MOST_METRES, _MOST_METRES)
        lengths = tuple(round(1000 * x, 4) if x < limit else x for x, limit in zip(lengths, limits, strict=True))
    return Space((max(z, 1), x, y), lengths, in_metres) if min(x, y) > 0 else None


def _number(element: Element, path: str) -> float:
    return _as_number(_text(element, path))


def _as_number(text: str) -> float:
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else 0.0


def _text(element: Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + tag for tag in path.split("/"))) or "").strip()
