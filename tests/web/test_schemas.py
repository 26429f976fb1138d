import json

import jsonschema
import pytest

from linecal.model.results import Finding
from linecal.pipeline.publish import result_records
from linecal.web.schemas import schema_files
from tests.support.data import ROOT
from tests.support.results import made_up_results


def test_the_published_schemas_are_current():
    published = {
        path.name: path.read_text(encoding="utf-8") for path in (ROOT / "docs/schemas").glob("*.json")
    }
    assert published == schema_files(), "run: python -m linecal.web.schemas docs/schemas"


def test_records_fit_the_served_schemas_which_name_all_their_keys(served, network):
    finding = Finding(kind="line_open", subject="L1", message="Open.")
    results = made_up_results(network, lines={"L1": None}, findings=[finding])
    records = {record.key.split("/")[0]: json.loads(record.value) for record in result_records(results)}
    assert len(records) == 3
    for kind, record in records.items():
        schema = served.get(f"schemas/{kind}.json")
        jsonschema.validate(record, schema)
        assert record.keys() <= schema["properties"].keys()
        for spoilt in ({"schema": 2}, {"type": "bus"}, {"method": None}):
            with pytest.raises(jsonschema.ValidationError):
                jsonschema.validate(record | spoilt, schema)
