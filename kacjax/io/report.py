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
from kacjax.studies.papers import PAPERS
from kacjax.studies.papers.findings import SIGMAS, Row, Section, Verdict

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2em; border-bottom: 1px solid #888 }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1em .8em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left }
.not_compared td:last-child { color: #666 }
.differs_from_paper { background: #fff0c2 }
.differs_from_exact, .failed { background: #ffd0d0 }
"""
_KEY = (
    f"Each ± is one standard error. Two values agree if they lie within {SIGMAS} combined standard "
    "errors, widened by Student's t where replicas are few, plus any allowance for rounding. "
    "A row is not compared if it has no exact value, and no published one that should recur."
)


class Reproduction(NamedTuple):
    """A finished run of some of the papers."""

    papers: dict[str, list[Section]]
    parameters: dict[str, Any]
    versions: dict[str, str]

    @property
    def status(self) -> str:
        """``"ok"``, unless a run failed or differs from an exact value."""
        found = tally(section for sections in self.papers.values() for section in sections)
        faults = (Verdict.FAILED, Verdict.DIFFERS_FROM_EXACT)
        return next((verdict.name.lower() for verdict in faults if found[verdict]), "ok")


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
                if row.verdict not in (Verdict.AGREES, Verdict.NOT_COMPARED):
                    numbers = ", ".join(f"{k} {text}" for k, text in cells(row).items() if text)
                    where = section.title.partition(":")[0]
                    lines.append(f"  {where}, {row.label}: {row.verdict} ({numbers})")
    return "\n".join([*lines, f"status {report.status}"])


def to_json(report: Reproduction) -> str:
    """One object of strict JSON, without the figures. A number that failed is null."""

    def entry(row: Row) -> dict[str, Any]:
        names = ("value", "stderr", "exact", "published", "published_stderr")
        numbers = {name: getattr(row, name) for name in names}
        verdict = {"verdict": row.verdict.name.lower(), "explanation": row.explanation}
        return {"label": row.label} | numbers | verdict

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
    notes = [*dict.fromkeys(row.explanation for row in section.rows if row.explanation)]
    lines = []
    for row in section.rows:
        mark = f" [{notes.index(row.explanation) + 1}]" if row.explanation else ""
        texts = row.label, *cells(row).values(), row.verdict + mark
        lines.append(_line([*map(escape, texts)], row.verdict.name.lower()))
    if lines:
        parts.append(_table(["", *cells(section.rows[0]), "verdict"], lines))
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
