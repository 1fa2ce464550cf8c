"""Read the filled cells of CSV files and Excel workbooks, for all readers of tables."""
