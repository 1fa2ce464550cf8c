"""Present a result for people to read: as text, in a notebook, as a page and as a workbook."""
