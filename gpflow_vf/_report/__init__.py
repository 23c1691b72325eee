"""The report page, and the checks of a model that the page and the command share."""
