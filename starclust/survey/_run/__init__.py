"""The tasks of a survey, the workers that run them, and the state that they keep."""
