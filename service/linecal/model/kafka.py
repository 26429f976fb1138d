"""The service file's [kafka] table."""

from linecal.model.tomlfile import Table


class KafkaSettings(Table):
    bootstrap: str
    prefix: str = "linecal"
