"""Which transport serves a location. A new kind of host is one module and one branch here."""

from dmfm.sources.addresses import is_url
from dmfm.sources.disk import Disk
from dmfm.sources.retries import Retries
from dmfm.sources.transport import Transport
from dmfm.study.keys import Source


def transport_for(location: str, source: Source) -> Transport:
    if not is_url(location):
        return Disk()
    from dmfm.sources.http import Http  # its library is slow to load

    return Http(Retries(source.retries), source.timeout)
