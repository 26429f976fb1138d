import json
import logging

import pytest

from linecal.model.errors import InputError
from linecal.runtime import logs

log = logging.getLogger("linecal.test")


@pytest.fixture(autouse=True)
def _restored_logging():
    root = logging.getLogger()
    handlers = root.handlers[:]
    levels = {
        name: logging.getLogger(name).level for name in ("", "linecal", "aiokafka", "uvicorn", "asyncio")
    }
    yield
    root.handlers = handlers
    for name, level in levels.items():
        logging.getLogger(name).setLevel(level)
    logging.captureWarnings(False)


def test_an_event_is_one_json_line_with_its_fields_and_exception(capsys):
    logs.configure("info", json=False)
    logs.configure("info", json=True)
    log.error("%s fell silent", "north", extra={"source": "north"}, exc_info=OSError("reset"))
    output = capsys.readouterr()
    event = json.loads(output.err)
    assert event.pop("time").endswith("Z")
    assert event == {
        "level": "error",
        "logger": "linecal.test",
        "message": "north fell silent",
        "source": "north",
        "exception": "OSError: reset",
    }
    assert output.out == ""


def test_libraries_and_lower_levels_stay_quiet(capsys):
    logs.configure("info", json=True)
    logging.getLogger("aiokafka.conn").error("Unable to connect")
    logging.getLogger("uvicorn.error").warning("Invalid HTTP request received.")
    logging.getLogger("httpx").info("GET /")
    log.debug("detail")
    assert capsys.readouterr().err == ""


def test_a_name_cannot_forge_a_line_of_text(capsys):
    logs.configure("info", json=False)
    log.warning("no channel %s", "SÃO/V\nerror \x1b[2J")
    assert capsys.readouterr().err.endswith("warning no channel SÃO/V\\nerror \\x1b[2J\n")


def test_an_unknown_level_is_refused():
    with pytest.raises(InputError, match="use one of debug"):
        logs.configure("loud")
