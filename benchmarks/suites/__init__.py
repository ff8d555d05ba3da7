"""One module per page of figures. Each has a `TITLE`, and a `run()` that yields `Section`s."""
