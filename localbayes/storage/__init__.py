"""A fit as a file of JSON and arrays, and back. `docs/format.md` describes the file."""
