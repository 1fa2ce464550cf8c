"""Results for people to read: the dispatch as a table, the notebook display and the Excel workbook."""
