"""One reader per file format: header first, samples on demand."""
