"""From the records of the tiles to the files of a survey, and back."""
