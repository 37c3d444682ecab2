"""Files, folders and globs, and the formats in them."""
