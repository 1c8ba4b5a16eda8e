"""The HTTP server's certificate and key, with errors that name the file at fault."""

import getpass
import os
import ssl

from lrdstream.daemon.config import HttpSettings
from lrdstream.engine.token import credential
from lrdstream.errors import InputError


def tls_context(settings: HttpSettings) -> ssl.SSLContext | None:
    """The key is in `tls_key`, else in the systemd credential of that name, else with the certificate."""
    if not settings.tls_cert:
        return None
    key = settings.tls_key or credential("tls_key")
    of_cert = f"http.tls_cert = {settings.tls_cert}"
    of_key = f"http.tls_key = {key}" if key else of_cert
    _check_readable(settings.tls_cert, of_cert, "")
    if key:
        _check_readable(key, of_key, "; under systemd, give it as a credential named tls_key")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(settings.tls_cert)
    except ssl.SSLError:
        raise InputError(f"{of_cert}: holds no certificate in PEM form") from None

    def refuse_password() -> str:
        raise InputError(f"{of_key}: the key has a password; take it off with `openssl pkey`")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, key, password=refuse_password)
    except ssl.SSLError as error:
        if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            raise InputError(f"{of_key}: is not the key of {settings.tls_cert}") from None
        if error.reason not in (None, "PEM_LIB"):
            raise InputError(f"{of_cert}: refused by OpenSSL ({error.reason})") from None
        cure = "" if key else "; set http.tls_key, or a systemd credential named tls_key"
        raise InputError(f"{of_key}: holds no private key in PEM form{cure}") from None
    return context


def _check_readable(path: str, where: str, cure: str) -> None:
    try:
        open(path, "rb").close()
    except PermissionError as error:
        raise InputError(f"{where}: cannot be read by user {_user()} ({error.strerror}){cure}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{where}: cannot be read ({getattr(error, 'strerror', error)})") from None


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.geteuid())
