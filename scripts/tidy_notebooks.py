"""Drop progress bars and timings from the stored notebooks, and join their printed lines."""

import itertools
import json
from pathlib import Path
from typing import Any


def tidied(outputs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    kept: list[dict[str, Any]] = []
    wanted = (output for output in outputs if output.get("name") != "stderr")
    for name, run in itertools.groupby(wanted, lambda output: output.get("name")):
        parts = list(run)
        if name == "stdout":
            parts = [parts[0] | {"text": [line for part in parts for line in part["text"]]}]
        kept += parts
    return kept


for path in (Path(__file__).parent.parent / "notebooks").glob("*.ipynb"):
    notebook = json.loads(path.read_text(encoding="utf-8"))
    for cell in notebook["cells"]:
        cell["metadata"].pop("execution", None)
        if "outputs" in cell:
            cell["outputs"] = tidied(cell["outputs"])
    path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
