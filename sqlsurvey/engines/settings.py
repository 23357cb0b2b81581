"""The resources that the package's own database may use."""

import os
from typing import Any

import duckdb

from sqlsurvey import progress as reporting
from sqlsurvey.engines.connecting import own_engine
from sqlsurvey.errors import DesignError
from sqlsurvey.language.arguments import flag


def configure(
    *,
    threads: int | None = None,
    memory_limit: str | None = None,
    temp_directory: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> None:
    """Set the resources of designs that have no `con`. On your own connection, use its SET statements.

    Args:
        threads: how many cores to use. The default is all.
        memory_limit: such as "2GB". Larger work spills to disk. The default is 80% of the memory.
        temp_directory: where it spills. The default is a private folder among the system's temporary files.
        progress: whether long work shows a bar on a terminal, on any connection.

    >>> ss.configure(threads=2, progress=False)
    """
    settings: dict[str, Any] = {"threads": threads, "memory_limit": memory_limit}
    if threads is not None and (isinstance(threads, bool) or not isinstance(threads, int) or threads < 1):
        raise DesignError(f"threads must be a whole number, 1 or more; not {threads!r}.")
    if progress is not None:
        reporting.on_terminal = flag(progress, "progress")
    if temp_directory is not None:
        settings["temp_directory"] = folder = os.path.abspath(os.path.expanduser(temp_directory))
        try:
            os.makedirs(folder, exist_ok=True)
        except OSError as error:
            raise DesignError(f"temp_directory {folder!r} cannot be used: {error.strerror}.") from None
    for name, value in settings.items():
        if value is not None:
            try:
                own_engine().connection.execute(f"SET {name} = ?", [value])
            except duckdb.Error as error:
                example = " Give a size with its unit, such as '2GB'." * (name == "memory_limit")
                raise DesignError(
                    f"{name}={value!r} was not accepted: {str(error).splitlines()[0]}.{example}"
                ) from None
