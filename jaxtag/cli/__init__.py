"""Arguments in; tables, files and exit codes out."""
