"""The Python client of slmserver. Importing it does not import NumPy."""

from slmclient.client import DEFAULT_ENDPOINT, Client
from slmclient.errors import NoReplyError, RequestError, SlmError, TrapFileError
from slmclient.replies import Status, Traps, Update

__all__ = [
    "DEFAULT_ENDPOINT",
    "Client",
    "NoReplyError",
    "RequestError",
    "SlmError",
    "Status",
    "TrapFileError",
    "Traps",
    "Update",
]
