"""The suffixes that mark a data set's file. Not in `data`, whose import brings torch."""

JSON_LINES = (".jsonl", ".ndjson", ".json")
DATA_SUFFIXES = (".npz", ".csv", ".tsv", ".tab", ".txt", ".dat", *JSON_LINES)
