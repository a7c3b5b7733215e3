"""Open a written result, of one search or of a survey."""

from pathlib import Path
from typing import TYPE_CHECKING

from starclust import _storage
from starclust._search.result import Result

if TYPE_CHECKING:
    from starclust.survey import SurveyResult


def read_result(directory: _storage.PathLike) -> "Result | SurveyResult":
    """Load a result that `Result.write`, ``starclust find`` or a survey wrote.

    Parameters
    ----------
    directory : str or path
        The directory that holds the files.

    Returns
    -------
    Result or `~starclust.survey.SurveyResult`
        The result as it was written. The files of a single search hold the position of every star,
        but the other columns of members only. A survey opens without its catalogue.

    Raises
    ------
    InputError
        If a file is missing or damaged, comes from another search, or has a newer format.
    """
    directory = Path(directory).expanduser()
    if _storage.is_survey(directory):
        from starclust.survey._output.reading import read_survey

        return read_survey(directory)
    return Result(_storage.read_findings(directory))
