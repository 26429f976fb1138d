"""JSON Schemas for the records of the results topic. `python -m linecal.web.schemas FOLDER` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

from linecal.model.results import SCHEMA
from linecal.runtime.board.records import RECORDS


def record_schema(kind: str) -> dict[str, Any]:
    schema = RECORDS[kind].model_json_schema()
    schema["properties"]["schema"]["const"] = SCHEMA
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def schema_files() -> dict[str, str]:
    return {
        f"{kind}.json": json.dumps(record_schema(kind), indent=2, ensure_ascii=False) + "\n"
        for kind in RECORDS
    }


if __name__ == "__main__":
    for name, text in schema_files().items():
        Path(sys.argv[1], name).write_text(text, encoding="utf-8")
