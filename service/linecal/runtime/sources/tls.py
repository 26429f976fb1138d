"""TLS for a source. The peer's certificate is always checked when we call, and on request when we listen."""

import ssl

from linecal.model.errors import InputError
from linecal.model.sources import SourceSettings


def context_for(settings: SourceSettings) -> ssl.SSLContext | None:
    endpoint = settings.endpoint
    if endpoint.protocol != "tls":
        return None
    purpose = ssl.Purpose.CLIENT_AUTH if endpoint.listens else ssl.Purpose.SERVER_AUTH
    try:
        context = ssl.create_default_context(purpose, cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"{settings.ca_file}: is no readable PEM file ({error}). Check ca_file.") from None
    if settings.ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
    if settings.cert_file:
        try:
            # An empty password, so that an encrypted key fails here and no prompt waits on a terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise InputError(
                f"{settings.cert_file}: cannot be used with its key ({error}). cert_file and key_file "
                "take a PEM certificate and its unencrypted key."
            ) from None
    return context
