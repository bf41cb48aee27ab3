"""What a correction found."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """`key` is the setting `correct.KEY` that switches it. `values` are recorded for the scan, in metrics.csv."""

    key: str
    text: str
    values: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.text} (correct.{self.key})"


def as_details(findings: Iterable[Finding]) -> dict[str, float | str]:
    findings = list(findings)
    values = {name: value for finding in findings for name, value in finding.values.items()}
    return {"corrections": " ".join(dict.fromkeys(finding.key for finding in findings)), **values} if findings else {}
