"""The streamot command."""
