"""What users get back: results, their tables and reports, and equivalent nets."""
