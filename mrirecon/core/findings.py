"""Findings: what the corrections report of a scan."""

from collections.abc import Iterable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """A correction's finding. `correct.KEY` switches it, unless `setting` does. `values` go into metrics.csv."""

    key: str
    text: str
    values: dict[str, float] = field(default_factory=dict)
    setting: str | None = None

    def __str__(self) -> str:
        return f"{self.text} ({self.setting or f'correct.{self.key}'})"


def as_details(findings: Iterable[Finding]) -> dict[str, float | str]:
    findings = [finding for finding in findings if finding.setting is None]
    values = {name: value for finding in findings for name, value in finding.values.items()}
    return {"corrections": " ".join(dict.fromkeys(finding.key for finding in findings)), **values} if findings else {}
