"""Which transport serves a location. A new kind of host is one module and one branch here."""

import os
from string import Template

from dmfm.errors import InputError
from dmfm.sources.addresses import host_of, is_url
from dmfm.sources.disk import Disk
from dmfm.sources.retries import Retries
from dmfm.sources.transport import Transport
from dmfm.study.keys import Source


def transport_for(location: str, source: Source) -> Transport:
    if not is_url(location):
        return Disk()
    # Their libraries are slow to load.
    if location.startswith("s3://"):
        from dmfm.sources.s3 import S3

        return S3(Retries(source.retries), source.timeout)
    from dmfm.sources.http import Http

    is_own_host = bool(source.url) and host_of(location) == host_of(source.url or "")
    return Http(Retries(source.retries), source.timeout, _headers(source) if is_own_host else {})


def _headers(source: Source) -> dict[str, str]:
    try:
        return {name: Template(value).substitute(os.environ) for name, value in source.headers.items()}
    except KeyError as error:
        raise InputError(f"headers in [source] needs the environment variable {error.args[0]}") from None
    except ValueError:
        raise InputError("headers in [source] has a stray $; write ${NAME} for a variable, or $$") from None
