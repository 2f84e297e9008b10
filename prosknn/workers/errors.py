"""The job service's errors."""

from prosknn.errors import ProsknnError


class BrokerError(ProsknnError):
    """The broker cannot be reached, or did not take a message."""


class BrokerBlockedError(BrokerError):
    """The broker is short of memory or disk, and takes no messages until that passes."""


class StoreError(ProsknnError):
    """The store, or a job's file in it, is missing, damaged or from a newer release."""


class JobError(ProsknnError):
    """A job is not in a state that allows what was asked."""


def cause_of(error: BaseException) -> str:
    """One line for the owner of a job that `error` has stopped."""
    if isinstance(error, ProsknnError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Free some, or use fewer threads or smaller chunks."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{type(error).__name__}: {error}"
