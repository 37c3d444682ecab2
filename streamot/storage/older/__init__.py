"""Everything needed to read what earlier releases stored."""
