"""Run a query as an asynchronous job of a TAP service, within a time limit.

Importing this needs the extra ``archive``.
"""

import time
import warnings
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlsplit

import requests
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning
from pyvo.dal import AsyncTAPJob, DALOverflowWarning, DALQueryError, DALServiceError

from starclust._base import InputError

# These times are in seconds, and chosen by judgement.
#: The time-out of one request, and that for deleting a job.
_REQUEST_TIMEOUT, _DELETE_TIMEOUT = 60.0, 3.0
#: The pause between two polls of a job starts at the first of these, and grows to the second.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0

#: A job is given up once this many polls have failed in a row.
_MOST_FAILED_POLLS = 3
#: The phases of a job (IVOA's Universal Worker Service 1.1).
_WAITING = ("PENDING", "QUEUED", "EXECUTING", "HELD", "SUSPENDED", "UNKNOWN")
_ENDED = ("COMPLETED", "ERROR", "ABORTED", "ARCHIVED")
#: A server's own message is cut to this many letters.
_LONGEST_MESSAGE = 300


class _Session(requests.Session):
    """A session in which no request waits beyond a deadline; pyvo's would wait for ever."""

    def __init__(self, deadline: float) -> None:
        super().__init__()
        self.deadline = deadline
        self._responses: list[requests.Response] = []

    def request(self, *args: Any, **options: Any) -> requests.Response:
        remaining = self.deadline - time.monotonic()
        if remaining <= 0:
            raise requests.Timeout
        options["timeout"] = min(remaining, _REQUEST_TIMEOUT)
        self._responses.append(super().request(*args, **options))
        return self._responses[-1]

    def close(self) -> None:
        for response in self._responses:  # pyvo leaves open those that it does not read
            response.close()
        super().close()


class Service:
    """A TAP service, which has `timeout` seconds from now to answer all queries."""

    def __init__(self, url: str, timeout: float) -> None:
        try:
            parts = urlsplit(str(url))
        except ValueError:
            parts = urlsplit("")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InputError(f"url (--url) must begin with https:// or http://, but is {url!r}.")
        self._url = parts.geturl().rstrip("/")
        self._timeout, self._deadline = timeout, time.monotonic() + timeout
        #: The address in ASCII and without any password, for messages and files.
        self.address = quote(
            parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(), safe=":/[]%"
        )

    def query(self, adql: str, max_rows: int) -> Table:
        """Return the answer to a query, which the server may have cut short."""
        with warnings.catch_warnings(), _Session(self._deadline) as session:
            warnings.simplefilter("ignore", AstropyWarning)  # on the form of the server's XML
            warnings.simplefilter("ignore", DALOverflowWarning)  # the caller counts the rows
            job = None
            try:
                job = AsyncTAPJob.create(self._url, adql, maxrec=max_rows, session=session)
                job.run()
                self._wait_for(job)
                job.raise_if_error()
                return job.fetch_result().to_table()
            except MemoryError:
                raise
            except Exception as error:  # of pyvo, requests, urllib3, or the XML parser
                raise InputError(self._explain(error)) from error
            finally:
                # Also after Ctrl-C, so that the server stops working on the query.
                session.deadline = time.monotonic() + _DELETE_TIMEOUT
                if job is not None:
                    with suppress(DALServiceError):
                        job.delete()

    def _wait_for(self, job: AsyncTAPJob) -> None:
        """Wait until a job has ended, in success or in failure."""
        pause, n_failed = _FIRST_PAUSE, 0
        while time.monotonic() < self._deadline:
            try:
                phase, n_failed = job.phase, 0
                if phase in _ENDED:
                    return
                if phase not in _WAITING:  # pyvo takes any web page for a job without a phase
                    raise ValueError("it describes no job")
            except DALServiceError:
                n_failed += 1
                if n_failed == _MOST_FAILED_POLLS:
                    raise
            time.sleep(max(min(pause, self._deadline - time.monotonic()), 0))
            pause = min(1.5 * pause, _LONGEST_PAUSE)
        raise TimeoutError

    def _explain(self, error: Exception) -> str:
        """Say what went wrong, and what to do about it."""
        archive = f"The archive at {self.address}"
        retry = "Try again later, or give a mirror as url (--url)."
        cause = getattr(error, "cause", None) or error
        if time.monotonic() >= self._deadline:
            return (
                f"{archive} timed out: it did not finish within {self._timeout:g} s. Allow more "
                "with timeout (--timeout), ask for a smaller cone, or try again later."
            )
        if isinstance(error, DALQueryError):
            return f"{archive} could not run the query: {_brief(error)}. {retry}"
        if isinstance(cause, requests.Timeout):
            return f"{archive} timed out: it was silent for {_REQUEST_TIMEOUT:g} s. {retry}"
        if isinstance(cause, requests.HTTPError) and cause.response is not None:
            status = f"{cause.response.status_code} {_brief(cause.response.reason)}"
            if cause.response.status_code == requests.codes.not_found:
                retry = "Check that this is the address of a TAP service."
            return f"{archive} answered with the error {status}. {retry}"
        if isinstance(cause, requests.ConnectionError):
            return f"{archive} cannot be reached. Check the network and the address. {retry}"
        return (
            f"{archive} sent an answer that is cut short or is not TAP ({_brief(error)}). {retry}"
        )


def _brief(message: object) -> str:
    text = " ".join(str(message).removeprefix("Query Error:").split()).rstrip(".")
    return text if len(text) <= _LONGEST_MESSAGE else text[:_LONGEST_MESSAGE] + "..."
