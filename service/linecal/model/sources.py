"""The service file's [[source]] tables."""

from pydantic import Field

from linecal.model.tomlfile import Table


class SourceSettings(Table):
    url: str
    idcode: int | None = Field(None, ge=0, le=65535)
