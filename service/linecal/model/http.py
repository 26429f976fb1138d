"""The service file's [http] table."""

from linecal.model.tomlfile import Table


class HttpSettings(Table):
    listen: str = "127.0.0.1:8080"
