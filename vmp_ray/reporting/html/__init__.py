"""The report: one page, with its template, style and scripts."""
