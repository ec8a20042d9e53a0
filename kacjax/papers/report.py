"""The papers' tables and figures as one self-contained HTML page, as JSON and in summary."""

import base64
import io
from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from kacjax.ensemble.text import rounded
from kacjax.io.paths import atomically
from kacjax.io.results import FORMAT_VERSION, strict_json
from kacjax.papers import PAPERS
from kacjax.papers.findings import FAULTS, SIGMAS, WIDEST, Comparison, Row, Section, Verdict

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #888 }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1em .8em; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: pre-line }
th:first-child, td:first-child { text-align: left }
.not_compared td:last-child { color: #666 }
.too_wide { background: #e8e8e8 }
.differs_from_paper { background: #fff0c2 }
.unexplained, .differs_from_exact, .failed { background: #ffd0d0 }
"""
_KEY = (
    "Each ± beside a value is one standard error. The difference is ours less the exact or the "
    "published value. It must lie within the allowance (for rounding, the grid or a known cause), "
    f"widened by the sampling column: {SIGMAS} combined standard errors, or more by Student's t "
    "where replicas are few. A row that passes agrees only if half the width of its first window "
    f"is at most {WIDEST:.0%} of the quantity; otherwise it is too wide to tell. A difference from "
    "the paper is unexplained, and fails the run, unless it has the sign and size that the row's "
    "explanation gives. A row is not compared if it has no exact value, and no published one that "
    "should recur."
)
_BOUNDS = ("against", "difference", "allowance", "sampling")


class Reproduction(NamedTuple):
    """A finished run of some of the papers."""

    papers: dict[str, list[Section]]
    parameters: dict[str, Any]
    versions: dict[str, str]

    @property
    def status(self) -> str:
        """``"ok"``, unless a run failed or has a difference that nothing accounts for."""
        found = tally(section for sections in self.papers.values() for section in sections)
        return next((verdict.name.lower() for verdict in FAULTS if found[verdict]), "ok")


def tally(sections: Iterable[Section]) -> Counter[Verdict]:
    """How often each verdict is given."""
    return Counter(verdict for section in sections for verdict in section.verdicts())


def cells(row: Row) -> dict[str, str]:
    """A row's numbers as text, by column."""
    ours = rounded(row.value, row.stderr)
    published = "" if row.published is None else f"{row.published:.6g}"
    if row.stderr:
        ours += f" ± {rounded(row.stderr, row.stderr)}"
    if row.published is not None and row.published_stderr:
        published += f" ± {rounded(row.published_stderr, row.published_stderr)}"
    exact = "" if row.exact is None else f"{row.exact:.7g}"
    return {"published": published, "ours": ours, "exact": exact}


def _allowance(comparison: Comparison) -> str:
    least, most = comparison.least, comparison.most
    if least == -most:
        return f"±{most:.3g}" if most else "0"
    return f"{least:+.4g} to {most:+.4g}"


def _bounds(row: Row) -> dict[str, str]:
    """What a row is held to, by column, with a line for each comparison."""
    lines = [
        (
            x.against,
            f"{x.difference:+.4g}",
            _allowance(x),
            f"±{x.sampling:.3g}" if x.sampling else "0",
        )
        for x in row.comparisons
    ]
    return {name: "\n".join(line[n] for line in lines) for n, name in enumerate(_BOUNDS)}


def to_text(report: Reproduction) -> str:
    """Each paper's count of verdicts, and every row that differs or failed."""
    lines = []
    for name, sections in report.papers.items():
        found = tally(sections)
        lines.append(f"{name}: " + ", ".join(f"{v} {found[v]}" for v in Verdict if found[v]))
        for section in sections:
            if section.failed:
                lines.append(f"  {section.title} failed. {section.text}")
            for row in section.rows:
                if row.verdict in (Verdict.DIFFERS_FROM_PAPER, *FAULTS):
                    numbers = ", ".join(f"{k} {text}" for k, text in cells(row).items() if text)
                    where = section.title.partition(":")[0]
                    lines.append(f"  {where}, {row.label}: {row.verdict} ({numbers})")
                    lines += [
                        f"    {x.against}: difference {x.difference:+.4g}, allowance "
                        f"{_allowance(x)}, sampling ±{x.sampling:.3g}"
                        for x in row.comparisons
                        if row.verdict in FAULTS and row.verdict != Verdict.FAILED
                    ]
    return "\n".join([*lines, f"status {report.status}"])


def to_json(report: Reproduction) -> str:
    """One object of strict JSON, without the figures. A number that failed is null."""

    def entry(row: Row) -> dict[str, Any]:
        names = ("value", "stderr", "exact", "published", "published_stderr")
        numbers = {name: getattr(row, name) for name in names}
        verdict = {"verdict": row.verdict.name.lower(), "explanation": row.explanation}
        comparisons = [
            x._asdict() | {"window": x.window, "holds": x.holds} for x in row.comparisons
        ]
        bounds = {"sigmas": row.sigmas, "widest_window": row.widest, "comparisons": comparisons}
        return {"label": row.label} | numbers | verdict | bounds

    results = {
        name: [
            {"title": s.title, "text": s.text, "failed": s.failed, "rows": [*map(entry, s.rows)]}
            for s in sections
        ]
        for name, sections in report.papers.items()
    }
    header = {"format_version": FORMAT_VERSION, "command": "reproduce", "status": report.status}
    whole = {"parameters": report.parameters, "versions": report.versions, "results": results}
    return strict_json(header | whole)


def write_html(report: Reproduction, path: Path) -> None:
    """Write a page that needs no other file."""
    settings = ", ".join(f"{k} {v}" for k, v in (report.parameters | report.versions).items())
    summary = [
        _line([f'<a href="#{name}">{name}</a>', *(str(tally(found)[v]) for v in Verdict)])
        for name, found in report.papers.items()
    ]
    page = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f"<title>kacjax beside the papers</title><style>{_STYLE}</style></head><body>",
        f"<h1>kacjax beside the papers</h1><p>Status {report.status}; {escape(settings)}.</p>",
        _table(["paper", *Verdict], summary),
        f"<p>{escape(_KEY)}</p>",
    ]
    for name, sections in report.papers.items():
        page += [f'<h2 id="{name}">{escape(PAPERS[name].citation)}</h2>', *map(_section, sections)]
    with atomically(path) as scratch:
        scratch.write_text("\n".join([*page, "</body></html>\n"]), encoding="utf-8")


def _section(section: Section) -> str:
    opening = '<p class="failed">The run failed. ' if section.failed else "<p>"
    parts = [f"<h3>{escape(section.title)}</h3>{opening}{escape(section.text)}</p>"]
    if section.figure is not None:
        parts.append(f'<img alt="{escape(section.title)}" src="{_embedded(section.figure)}">')
    reasons = [[x.reason for x in row.comparisons if x.reason] for row in section.rows]
    notes = [*dict.fromkeys(reason for own in reasons for reason in own)]
    lines = []
    for row, own in zip(section.rows, reasons, strict=True):
        marks = "".join(f" [{notes.index(reason) + 1}]" for reason in own)
        texts = row.label, *cells(row).values(), *_bounds(row).values(), row.verdict + marks
        lines.append(_line([*map(escape, texts)], row.verdict.name.lower()))
    if lines:
        parts.append(_table(["", *cells(section.rows[0]), *_BOUNDS, "verdict"], lines))
    parts += [f"<p>[{n}] {escape(note)}</p>" for n, note in enumerate(notes, 1)]
    return "\n".join(parts)


def _table(headers: Sequence[str], lines: Sequence[str]) -> str:
    head = "".join(f"<th>{header}</th>" for header in headers)
    return "\n".join([f"<table><tr>{head}</tr>", *lines, "</table>"])


def _line(texts: Sequence[str], kind: str = "") -> str:
    return f'<tr class="{kind}">' + "".join(f"<td>{text}</td>" for text in texts) + "</tr>"


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
