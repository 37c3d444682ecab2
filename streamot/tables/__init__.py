"""From callers' rows to arrays: forms of rows, spellings, kinds of column, encoding and bad rows."""
