"""The geometry in an ISMRMRD XML header, which fastMRI files carry too. Nothing about the patient is read."""

from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from mrirecon.core.errors import DataError


@dataclass(frozen=True)
class Space:
    """Along (partition, readout, phase), which the header calls z, x and y. An unknown field of view is 0."""

    matrix: tuple[int, ...]
    field_of_view: tuple[float, ...]

    @property
    def pixel(self) -> tuple[float, ...]:
        return tuple(length / size for length, size in zip(self.field_of_view, self.matrix, strict=True))


@dataclass(frozen=True)
class EncodingHeader:
    """One `encoding` element. The centres and the last line are counter values, where the header has them."""

    encoded: Space
    recon: Space
    trajectory: str
    centre_line: int | None
    last_line: int | None
    centre_partition: int | None
    embedded_calibration: bool


def parse_encodings(xml: bytes) -> list[EncodingHeader]:
    try:
        root = fromstring(xml, forbid_dtd=True)
    except DefusedXmlException as error:
        raise DataError("its XML header declares a DTD or entities, which are never resolved. Remove them.") from error
    except ParseError as error:
        raise DataError(f"its XML header is damaged ({error}).") from error
    encodings = [_encoding(element) for element in root.findall("{*}encoding")]
    if not encodings:
        raise DataError("its XML header has no <encoding> section.")
    return encodings


def _encoding(element: Element) -> EncodingHeader:
    def limit(step: int, name: str) -> int | None:
        text = _text(element, f"encodingLimits/kspace_encoding_step_{step}/{name}")
        return int(text) if text else None

    encoded = _space(element, "encodedSpace")
    if encoded is None:
        raise DataError("its XML header lacks a positive encodedSpace/matrixSize.")
    return EncodingHeader(
        encoded,
        _space(element, "reconSpace") or encoded,
        _text(element, "trajectory").lower() or "cartesian",
        limit(1, "center"),
        limit(1, "maximum"),
        limit(2, "center"),
        _text(element, "parallelImaging/calibrationMode").lower() == "embedded",
    )


def _space(element: Element, name: str) -> Space | None:
    z, x, y = (int(_text(element, f"{name}/matrixSize/{axis}") or 0) for axis in "zxy")
    lengths = tuple(float(_text(element, f"{name}/fieldOfView_mm/{axis}") or 0) for axis in "zxy")
    return Space((max(z, 1), x, y), lengths) if min(x, y) > 0 else None


def _text(element: Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + tag for tag in path.split("/"))) or "").strip()
