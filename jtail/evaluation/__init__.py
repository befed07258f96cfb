"""How a formula is answered: by arrays, by a scan, from a table, or as a dry run."""
